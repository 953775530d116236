"""Choose among the methods for a linear core. The choice looks at the problem's shape alone, never at a clock."""

from __future__ import annotations

import math
from dataclasses import replace

from emp.errors import EmpError
from emp.options import Options
from emp.solvers.clock import Clock
from emp.solvers.compiled import plan_compiled
from emp.solvers.outcome import Outcome
from emp.solvers.plan import Plan
from reformulations.core import Core
from reformulations.errors import TooLarge, count_text
from reformulations.stochastic.linear_program import LinearProgram
from reformulations.stochastic.matrices import matrix_size, require_tileable

# The passes of Benders decomposition grow with the linking variables, and the extensive form's time grows faster than
# its size. So: from this size of the extensive form, so many scenarios for each linking variable make it pay.
_BENDERS_PAYS = ((1_000_000, 1), (150_000, 5), (25_000, 50))
_BLOCK_OVERHEAD = 600  # what one more block of the recourse costs, in that size
_LEAST_SUBPROBLEMS = 4
_FEW_INTEGERS = 32
_LEAST_SHARE, _LEAST_SHARE_WITH_INTEGERS = 0.5, 0.9  # of the size, that must lie after stage 1


def plan_linear(core: Core, program: LinearProgram, options: Options) -> Plan:
    if options.method in ("benders", "sddp") and options.solver not in (None, "highs"):
        raise EmpError(
            f"the method '{options.method}' does not apply: it runs on HiGHS alone",
            hint="leave --solver out, or use --method extensive",
        )
    if options.method == "sddp":
        from emp.solvers.sddp.plan import plan_sddp

        return plan_sddp(core, program, options)
    if options.method == "benders":
        from emp.solvers.benders.plan import plan_benders

        return plan_benders(core, program, options)
    if options.method == "extensive" or core.tree.stages == 1 or options.solver not in (None, "highs"):
        return plan_compiled(core, program, options)
    try:
        require_tileable(program, core.tree)
    except TooLarge as refusal:
        return _plan_past_the_limit(core, program, options, refusal)
    decomposes, reason = _verdict(core, program, options)
    return _because(reason, (_benders_or_else if decomposes else plan_compiled)(core, program, options))


def _because(reason: str, plan: Plan) -> Plan:
    return replace(plan, reasons=(reason, *plan.reasons))


def _verdict(core: Core, program: LinearProgram, options: Options) -> tuple[bool, str]:
    """Whether to decompose a problem that the extensive form could take, and why."""
    tree = core.tree
    size = matrix_size(program, tree)
    measure = f"the extensive form has {size:,} nonzeros, rows and columns"
    if size < _BENDERS_PAYS[-1][0]:
        return False, f"{measure}, too few for decomposition to pay"
    from emp.solvers.benders.blocks import recourse_blocks
    from emp.solvers.benders.plan import obstacle, require_room

    if reason := obstacle(core, program):
        return False, f"Benders decomposition does not apply: {reason}"
    if options.options:
        return False, "options for HiGHS were given, and they act on the whole problem only in the extensive form"
    if tree.size(2) < _LEAST_SUBPROBLEMS:
        return False, f"stage 2 has fewer than {_LEAST_SUBPROBLEMS} nodes, too few to decompose by"
    try:
        require_room(program, tree)
    except TooLarge as refusal:
        return False, refusal.reason
    first = program.stages[0]
    integers, later = int(first.integer.sum()), size - len(first.entries) - first.width - first.height
    if later < max(_BENDERS_PAYS[-1][0], size * (_LEAST_SHARE_WITH_INTEGERS if integers else _LEAST_SHARE)):
        return False, f"{measure}, but so many are in stage 1 that solving it again at every pass would not pay"
    if integers > _FEW_INTEGERS and size < _BENDERS_PAYS[0][0]:
        return False, f"{measure}, and {integers:,} integers in stage 1 would make a hard master problem"
    blocks = recourse_blocks(program)
    linked, net = max(len(block.linked) for block in blocks), later - _BLOCK_OVERHEAD * (len(blocks) - 1)
    needed = next((ratio for least, ratio in _BENDERS_PAYS if net >= least), None)
    if needed is None:
        return False, f"{measure}, too few for decomposition into {len(blocks)} blocks to pay"
    shape = f"{tree.scenarios:,} scenarios hang on {linked:,} of the variables of stage 1" + " in a block" * (
        len(blocks) > 1
    )
    if tree.scenarios < needed * linked:
        return False, f"{measure}, but only {shape}, so decomposition would need too many passes"
    return True, f"{measure}, and {shape}, so decomposition pays"


def _benders_or_else(core: Core, program: LinearProgram, options: Options) -> Plan:
    from emp.solvers.benders.plan import plan_benders

    benders = plan_benders(core, program, options, 200 + 10 * min(program.stages[0].width, 100))
    extensive = plan_compiled(core, program, options)

    def run(clock: Clock, tight: bool) -> Outcome:
        if tight and matrix_size(program, core.tree) < _BENDERS_PAYS[0][0]:  # an answer has failed its check
            return extensive.run(clock, tight)
        first = benders.run(clock, tight)
        if first.status not in ("feasible", "unsolved") or clock.stopped:
            return first
        if options.progress:
            options.progress("the decomposition stalled, so the extensive form takes over")
        second = extensive.run(clock, tight)
        if second.status not in ("feasible", "unsolved") and not (second.status == "infeasible" and first.point):
            return second
        best = min(first, second, key=lambda outcome: math.inf if outcome.objective is None else outcome.objective)
        bounds = [outcome.bound for outcome in (first, second) if outcome.bound is not None]
        return replace(best, bound=max(bounds, default=None), warnings=second.warnings or first.warnings)

    return replace(benders, reasons=(*benders.reasons, "if it stalls, the extensive form takes over"), run=run)


def _plan_past_the_limit(core: Core, program: LinearProgram, options: Options, refusal: TooLarge) -> Plan:
    from emp.solvers.benders import plan as benders

    if not benders.obstacle(core, program):
        try:
            return _because(refusal.reason, benders.plan_benders(core, program, options))
        except TooLarge as larger:
            refusal = larger
    from emp.solvers.sddp import plan as sddp

    if sddp.obstacle(core, program):
        raise refusal
    reason = f"no exact method can take {count_text(core.tree.scenarios)} scenarios"
    return _because(reason, sddp.plan_sddp(core, program, options))
