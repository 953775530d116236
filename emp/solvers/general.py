"""Solve any plain Pyomo model on the solver that suits its class, and claim no more than is proved."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from emp.options import Options
from emp.solvers import pounce
from emp.solvers.classes import ProblemClass
from emp.solvers.clock import Clock
from emp.solvers.linear import solve_linear
from emp.solvers.outcome import Solution, within_gap
from emp.solvers.program import Program, program_of
from emp.solvers.quadratic import lack_of_optimum, solve_quadratic
from emp.solvers.routes import route_for
from emp.solvers.smooth import Smooth
from emp.solvers.tangents import is_proved_infeasible

# SCIP's effort on a proof that nobody asked for. The nodes make it repeatable; the seconds are a last resort.
PROOF_NODES = 100_000  # divided by the problem's size
PROOF_SIZE = 3_000
PROOF_SECONDS = 15.0


@dataclass(eq=False)
class ModelSolution:
    """`objective` and `bound` are in the model's own sense. The point is in the model's Vars, if there is one."""

    status: str
    solver: str
    objective: float | None = None
    bound: float | None = None
    duals: dict[int, float] = field(default_factory=dict)  # by id of the Constraint, signed as Pyomo's dual suffix
    message: str = ""  # why the status is no better

    @property
    def has_point(self) -> bool:
        return self.objective is not None


def solve_model(
    model: Any, options: Options, clock: Clock, *, tight: bool = False, prove: bool = False
) -> ModelSolution:
    """Solve a model of Vars, Constraints, SOSConstraints and at most one Objective, and load the point into it.

    `tight` asks for tighter tolerances. With `prove`, only the clock limits the search for a global proof.
    """
    return solve_classified(model, ProblemClass(program_of(model)), options, clock, tight, prove)


def solve_classified(
    model: Any, kind: ProblemClass, options: Options, clock: Clock, tight: bool, prove: bool
) -> ModelSolution:
    """`solve_model`, given the model's class."""
    program, solver = kind.program, route_for(kind, options, prove).solver
    if _is_plainly_infeasible(program):
        found = Solution("infeasible")
    elif solver not in ("highs", "scip", "pounce") and program.variables:
        from emp.solvers.external import solve_externally

        found = solve_externally(model, kind, options, clock)
    elif kind.is_linear and solver != "pounce":
        found = solve_linear(program.matrices(), solver, options, clock, tight)
    elif solver == "scip":
        is_convex_qp = kind.is_quadratic and not program.is_discrete and not kind.nonconvex_part
        status = lack_of_optimum(Smooth(program), clock) if is_convex_qp else ""
        found = Solution(status) if status else _search(kind, options, clock, tight)
    else:
        found, solver = _solve_continuous(kind, solver, options, clock, tight, prove)
    return _delivered(found, program, solver)


def _is_plainly_infeasible(program: Program) -> bool:
    if ((program.lower > program.upper) | (program.lower == math.inf) | (program.upper == -math.inf)).any():
        return True
    for row in program.rows:
        if row.lower > row.upper or row.lower == math.inf or row.upper == -math.inf:
            return True
        slack = 1e-9 * max(1.0, abs(row.form.constant))
        if row.form.is_constant and not row.lower - slack <= row.form.constant <= row.upper + slack:
            return True
    return False


def _search(kind: ProblemClass, options: Options, clock: Clock, tight: bool, **more: Any) -> Solution:
    from emp.solvers.global_search import GlobalSearch

    return GlobalSearch(kind, options, clock, tight, **more).solve()


def _solve_continuous(
    kind: ProblemClass, solver: str, options: Options, clock: Clock, tight: bool, prove: bool
) -> tuple[Solution, str]:
    """A smooth problem. Unless a solver was named, each one that falls short hands over to the next."""
    if not kind.program.variables:
        value = kind.program.objective.constant
        return Solution("optimal", np.zeros(0), value, value), solver
    smooth, is_convex = Smooth(kind.program), not kind.nonconvex_part
    if solver == "highs":
        found = solve_quadratic(kind, smooth, options, clock)
        if found.status not in ("feasible", "unsolved") or options.solver or options.options or clock.stopped:
            return found, solver
    proof = partial(is_proved_infeasible, kind, smooth, clock)
    found = pounce.solve(smooth, options, clock, tight=tight, is_infeasible=proof)
    if found.status in ("infeasible", "unbounded"):
        return found, "pounce"
    is_doubtful = found.x is None or found.status != "locally_optimal" or smooth.running(found.x).any()
    if is_convex and kind.is_quadratic and is_doubtful and (status := lack_of_optimum(smooth, clock)):
        return Solution(status), "pounce"
    if found.status == "locally_optimal" and is_convex:
        return replace(found, status="optimal", bound=found.objective), "pounce"
    if found.objective is not None and within_gap(found.objective, kind.least_objective, min(options.gap, 1e-9)):
        return replace(found, status="optimal", bound=min(found.objective, kind.least_objective), message=""), "pounce"
    solver, size = "pounce", kind.program.size
    if not (options.solver or kind.beyond_scip or clock.stopped) and (prove or size <= PROOF_SIZE):
        effort = {} if prove else {"limits/totalnodes": PROOF_NODES // size, "limits/time": PROOF_SECONDS}
        searched = _search(kind, replace(options, options={}), clock, tight, effort=effort, known=found)
        if searched.status in ("optimal", "infeasible", "unbounded"):
            return searched, "scip"
        if searched.x is not None or found.x is None:
            is_telling = "unbounded" in searched.message or not found.message
            found = replace(searched, message=searched.message if is_telling else found.message)
    return replace(found, message=unproved_text(kind, found, clock)), solver


def unproved_text(kind: ProblemClass, found: Solution, clock: Clock) -> str:
    advice = "" if kind.beyond_scip or kind.external else "; --solver scip searches until it has a proof"
    if found.status != "locally_optimal":
        return clock.reason if clock.stopped else found.message + ("" if "unbounded" in found.message else advice)
    doubt = (
        f"the answer is a local optimum, and a better one may exist: {kind.nonconvex_part} is not shown to be convex"
    )
    return f"{clock.reason}; {doubt}" if clock.stopped else doubt + advice


def _delivered(found: Solution, program: Program, solver: str) -> ModelSolution:
    solution = ModelSolution(found.status, solver, message=found.message)
    if found.bound is not None:
        solution.bound = program.sign * found.bound
    if found.x is not None and found.objective is not None:
        solution.objective = program.sign * found.objective
        x = np.where(program.integer, np.round(found.x), found.x) + 0.0
        for var, value in zip(program.variables, x.tolist(), strict=True):
            if not var.fixed:
                var.set_value(value, skip_validation=True)
    if found.duals is not None:
        duals = (program.sign * found.duals + 0.0).tolist()
        solution.duals = {id(row.source): dual for row, dual in zip(program.rows, duals, strict=True)}
    return solution
