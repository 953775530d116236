"""Whether SDDP applies to a linear core, and its plan."""

from __future__ import annotations

from emp.errors import EmpError, listed
from emp.options import Options
from emp.solvers.plan import Plan
from emp.solvers.sddp.method import Method, is_listed
from emp.solvers.sddp.settings import Settings
from emp.solvers.sddp.states import LocalStage, localise
from emp.solvers.sddp.subproblems import stage_tree
from reformulations.core import Core
from reformulations.errors import Refusal, count_text
from reformulations.stochastic.linear_program import LinearProgram

MAX_OUTCOMES = 1_000_000  # in one stage
_EXTENSIVE = "use --method extensive, with 'sample N' if the tree is too large for it"


def obstacle(core: Core, program: LinearProgram) -> str:
    """Why SDDP does not apply, or nothing if it does."""
    try:
        _local_stages(core, program)
    except Refusal as refusal:
        return refusal.reason
    return ""


def plan_sddp(core: Core, program: LinearProgram, options: Options) -> Plan:
    try:
        if options.solver not in (None, "highs"):
            raise Refusal("it runs on HiGHS alone", "leave --solver out, or use --method extensive")
        stages = _local_stages(core, program)
    except Refusal as refusal:
        raise EmpError(f"the method 'sddp' does not apply: {refusal.reason}", hint=refusal.fix or _EXTENSIVE) from None
    settings = Settings.of(options)
    if is_listed(core.tree, settings):
        rule = f"the policy is valued at every node, until it is within {settings.gap:g} of the bound"
    else:
        rule = (
            f"the tree is never listed: once the bound stalls within {settings.stall:g}, "
            f"the policy is simulated on {settings.simulations:,} paths"
        )
    reasons = "the stages are independent, so all nodes of a stage share one set of cuts", rule
    return Plan("sddp", "highs", reasons, Method(core, program, stages, settings, options.progress).run)


def _local_stages(core: Core, program: LinearProgram) -> list[LocalStage]:
    _require_independence(core)
    for mean in core.expectations:
        name = core.columns[id(mean.var)].name
        raise Refusal(f"the {name} is constrained, and not just part of the objective, which ties scenarios together")
    for column in core.columns.values():
        if column.integer and column.stage > 1:
            raise Refusal(f"'{column.name}' is an integer in stage {column.stage}, and only stage 1 may have integers")
    for ordered in core.ordered_sets:
        raise Refusal(f"'{getattr(ordered.source, 'name', ordered.source)}' needs special ordered sets")
    for t in range(2, core.tree.stages + 1):
        if (outcomes := stage_tree(core.tree, t).size(t)) > MAX_OUTCOMES:
            reason = f"stage {t} has {count_text(outcomes)} outcomes, and the limit is {MAX_OUTCOMES:,}"
            raise Refusal(reason, "draw fewer with 'sample N' (or --sample N)")
    return localise(core, program)


def _require_independence(core: Core) -> None:
    for factor in core.tree.factors:
        branching = {t: level for t, level in sorted(factor.levels.items()) if len(level.parent) > 1}
        if len(branching) > 1:
            names = listed([f"'{core.tree.names[e]}'" for level in branching.values() for e in level.elements], 4)
            raise Refusal(
                f"the outcomes of {names} are given as paths over several stages, which may depend on each other",
                "use --method extensive, or give each stage a 'randvar' or 'jrandvar' if the stages are independent",
            )
        for t, level in branching.items():
            if not (level.probability > 0).all():
                raise Refusal(f"an outcome in stage {t} has probability 0", "leave it out")
