"""The extensive form of a linear core, from arrays."""

from __future__ import annotations

from typing import Any

from emp.errors import EmpError, warning_text
from emp.options import Options
from emp.solvers import highs
from emp.solvers.clock import Clock
from emp.solvers.linear import solve_linear
from emp.solvers.outcome import Outcome, Solution, duals_of, point_of
from emp.solvers.plan import Plan
from reformulations.core import Core
from reformulations.stochastic.linear_program import LinearProgram
from reformulations.stochastic.matrices import by_stage, require_tileable, tile
from reformulations.stochastic.tree import ScenarioTree

_MANY_SCENARIOS = 2_000
_FEW_LINKS = 4  # entries of stage-1 columns in an average row of stage 2


def plan_compiled(core: Core, program: LinearProgram, options: Options) -> Plan:
    require_tileable(program, core.tree)
    if program.has_ordered_sets or options.solver == "scip":
        return _plan_on_scip(core, program, options)
    kind = "mixed-integer linear" if program.has_integers else "linear"
    settings, reasons = _algorithm(program, core.tree, options)

    def run(clock: Clock, tight: bool) -> Outcome:
        with clock.phase("build"):
            matrices = tile(program, core.tree)
        with clock.phase("solve"):
            solution = highs.solve_matrices(matrices, options, clock, settings | (highs.TIGHT if tight else {}))
        return outcome_of(solution, core, program, "highs")

    return Plan("extensive", "highs", (f"the problem is {kind}, so its matrices go straight to HiGHS", *reasons), run)


def _algorithm(program: LinearProgram, tree: ScenarioTree, options: Options) -> tuple[dict[str, Any], list[str]]:
    """HiGHS's algorithm for a linear extensive form, with the reason."""
    if tree.stages == 1 or program.has_integers or "solver" in options.options:
        return {}, []
    second = program.stages[1]
    is_link = second.columns < second.first_column
    is_thin = is_link.sum() <= _FEW_LINKS * second.height
    if tree.stages == 2 and tree.scenarios >= _MANY_SCENARIOS and is_thin and is_link[second.entries.positions].any():
        reason = "a few long columns of random entries make pivots dear, so HiGHS uses its interior point method"
        return {"solver": "ipm"}, [reason]
    return {}, ["HiGHS uses its dual simplex method, which suits all but a few long columns of random entries"]


def _plan_on_scip(core: Core, program: LinearProgram, options: Options) -> Plan:
    if options.solver == "highs":
        source = next(ordered.source for ordered in core.ordered_sets)
        raise EmpError(
            f"HiGHS cannot take special ordered sets, which this problem needs for '{getattr(source, 'name', source)}'",
            hint="leave --solver out, or use --solver scip",
        )

    def run(clock: Clock, tight: bool) -> Outcome:
        with clock.phase("build"):
            matrices = tile(program, core.tree)
        with clock.phase("solve"):
            solution = solve_linear(matrices, "scip", options, clock, tight)
        return outcome_of(solution, core, program, "scip")

    reason = (
        "SCIP was asked for" if options.solver else "it has special ordered sets, which SCIP takes and HiGHS does not"
    )
    return Plan("extensive", "scip", (f"the problem is linear, and {reason}",), run)


def outcome_of(solution: Solution, core: Core, program: LinearProgram, solver: str) -> Outcome:
    outcome = Outcome(solution.status, "extensive", solver, objective=solution.objective, bound=solution.bound)
    if solution.message:
        outcome.warnings.append(warning_text(solution.message))
    if solution.x is not None:
        outcome.point = point_of(core, by_stage(solution.x, core.tree, [stage.width for stage in program.stages]))
    if solution.duals is not None:
        tables = by_stage(solution.duals, core.tree, [stage.height for stage in program.stages])
        outcome.duals = duals_of(core, [table / core.tree.probability(t)[:, None] for t, table in enumerate(tables, 1)])
    return outcome
