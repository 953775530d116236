"""Any other solver that Pyomo knows, through Pyomo's interface to it."""

from __future__ import annotations

import io
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Objective, Suffix

from emp.errors import EmpError, closest
from emp.options import Options
from emp.solvers import pounce
from emp.solvers.classes import ProblemClass
from emp.solvers.clock import Clock
from emp.solvers.general import unproved_text
from emp.solvers.logs import solver_output
from emp.solvers.outcome import Solution, within_gap
from emp.solvers.program import Program
from emp.solvers.smooth import Smooth
from emp.solvers.tangents import is_proved_infeasible
from reformulations.stochastic.tree import Floats


@dataclass(frozen=True)
class Traits:
    """What is known of a family of solvers. One that is not listed is taken for local, and its point is checked."""

    degree: float = math.inf  # of the polynomials that it takes
    integers: bool = True
    is_global: bool = False
    time_option: str = ""
    gap_option: str = ""


_FAMILIES = {
    "ipopt": Traits(integers=False, time_option="max_cpu_time"),
    "conopt": Traits(integers=False),
    "minos": Traits(integers=False),
    "snopt": Traits(integers=False),
    "glpk": Traits(1, time_option="tmlim", gap_option="mipgap"),
    "cbc": Traits(1, time_option="sec", gap_option="ratio"),
    "cplex": Traits(2),
    "xpress": Traits(2),
    "gurobi": Traits(is_global=True, time_option="TimeLimit", gap_option="MIPGap"),
    "baron": Traits(is_global=True, time_option="MaxTime", gap_option="EpsR"),
    "couenne": Traits(is_global=True),
}
_FAILURES = (ApplicationError, PyomoException, RuntimeError, ValueError, TypeError, AttributeError, KeyError, OSError)


def _traits(name: str) -> Traits:
    return next((traits for family, traits in _FAMILIES.items() if family in name.lower()), Traits())


def _interface(name: str, hint: str = "") -> Any:
    import pyomo.environ as pyo

    with LoggingIntercept(io.StringIO(), "pyomo", logging.WARNING):
        try:
            solver = pyo.SolverFactory(name)
            if solver.available(exception_flag=False):
                return solver
        except (*_FAILURES, ImportError):
            pass
    if name in pyo.SolverFactory:
        raise EmpError(f"the solver '{name}' is not installed, or not on the PATH", hint=hint)
    close = closest(name, ["highs", "scip", "pounce", *pyo.SolverFactory])
    raise EmpError(f"there is no solver '{name}'", hint=f"did you mean '{close}'? If not, {hint}" if close else hint)


def require_able(name: str, kind: ProblemClass, hint: str) -> None:
    solver, traits, program = _interface(name, hint), _traits(name), kind.program
    forms = (program.objective, *(row.form for row in program.rows))
    # The newer interfaces list no capabilities, and Pyomo claims them all for any solver that reads .nl files.
    claims = getattr(solver, "has_capability", lambda _: False)
    takes_sets = traits.integers and all(claims(f"sos{level}") for level, _ in program.ordered_sets)
    if program.ordered_sets and not (takes_sets or "gurobi" in name):
        obstacle = "special ordered sets"
    elif not traits.integers and (program.integer.any() or kind.kink):
        obstacle = kind.kink or "integer variables"
    elif any(kind.shapes(term).degree > traits.degree for form in forms for _, term in form.nonlinear):
        obstacle = "nonlinear terms" if traits.degree == 1 else "terms beyond the quadratic"
    else:
        return
    raise EmpError(f"the solver '{name}' cannot take {obstacle}: the problem is {kind.description}", hint=hint)


def solve_externally(model: Any, kind: ProblemClass, options: Options, clock: Clock) -> Solution:
    name, program = str(options.solver), kind.program
    smooth = None if program.is_discrete or kind.kink or kind.external else Smooth(program)
    start = [var.value for var in program.variables]
    if smooth and not kind.is_linear:
        _assign(program, pounce.starting_point(smooth, clock).tolist())
    try:
        with _made_solvable(model, program) as duals:
            results = _call(name, model, program, options, clock)
            if results is None:
                return Solution("unsolved", message=clock.reason)
            x = _point(model, results, program)
            found = [duals.get(row.source, 0.0) for row in program.rows] if len(duals) or not program.rows else None
    finally:
        _assign(program, start)
    row_duals = None if found is None or program.is_discrete else program.sign * np.array(found, dtype=float)
    solution = _rated(name, results, kind, smooth, Solution("unsolved", x, duals=row_duals), options, clock)
    if solution.status in ("locally_optimal", "feasible", "unsolved"):
        solution.message = unproved_text(kind, solution, clock)
    return solution


def _assign(program: Program, values: list[Any]) -> None:
    for var, value in zip(program.variables, values, strict=True):
        if not var.fixed:
            var.set_value(value, skip_validation=True)


@contextmanager
def _made_solvable(model: Any, program: Program) -> Iterator[Any]:
    """For a while, the model has an objective, no constant row, and a suffix for the duals, which is yielded."""
    with ExitStack() as undo:
        if next(model.component_data_objects(Objective, active=True), None) is None:
            block = Block(concrete=True)
            block.nothing = Objective(expr=0)
            model.add_component(unique_component_name(model, "feasibility"), block)
            undo.callback(model.del_component, block)
        for row in program.rows:
            if row.form.is_constant:
                row.source.deactivate()
                undo.callback(row.source.activate)
        if (other := model.component("dual")) is not None:  # Pyomo finds the suffix by this name alone
            model.del_component(other)
            undo.callback(model.add_component, "dual", other)
        model.dual = Suffix(direction=Suffix.LOCAL if program.is_discrete else Suffix.IMPORT)
        undo.callback(model.del_component, model.dual)
        yield model.dual


def _call(name: str, model: Any, program: Program, options: Options, clock: Clock) -> Any:
    """Pyomo's results, or None if the solver was stopped before it had any."""
    solver, traits = _interface(name), _traits(name)
    keywords: dict[str, Any] = {"load_solutions": False, "tee": options.verbose}
    if clock.stopped:
        return None
    if math.isfinite(clock.remaining) and traits.time_option:
        solver.options[traits.time_option] = math.ceil(clock.remaining)
    elif math.isfinite(clock.remaining):
        keywords["timelimit"] = math.ceil(clock.remaining)
    if traits.gap_option and (program.is_discrete or traits.is_global):
        solver.options[traits.gap_option] = options.gap
    log = io.StringIO()
    try:
        for key, value in options.options.items():
            solver.options[key] = value
        with solver_output(options.verbose), LoggingIntercept(log, "pyomo", logging.WARNING):
            if hasattr(solver, "set_instance") and name.endswith("_persistent"):
                solver.set_instance(model)
            return solver.solve(model, **keywords)
    except Exception as error:  # each interface raises its own solver's exceptions
        if clock.stopped:
            return None
        cause = " ".join(f"{error} {log.getvalue()[-400:]}".split())
        hint = "check the options that it was given" if options.options else "-v shows its log"
        raise EmpError(f"the solver '{name}' failed: {cause}", hint=hint) from None


def _point(model: Any, results: Any, program: Program) -> Floats | None:
    if not len(results.solution):
        return None
    try:
        with LoggingIntercept(io.StringIO(), "pyomo", logging.WARNING):
            model.solutions.load_from(results)
    except _FAILURES:
        return None
    x = np.array([var.value for var in program.variables], dtype=float)
    return np.clip(np.nan_to_num(x), program.lower, program.upper)


def _rated(
    name: str, results: Any, kind: ProblemClass, smooth: Smooth | None, raw: Solution, options: Options, clock: Clock
) -> Solution:
    program, ending, x = kind.program, str(results.solver.termination_condition), raw.x
    traits = _traits(name)
    is_exact = traits.is_global or (kind.is_linear and traits.integers)
    stop = clock.reason if clock.stopped else f"the solver '{name}' stopped: {ending}"
    if ending in ("infeasible", "unbounded") and is_exact:
        return Solution(ending)
    if x is None or (assessed := program.assess(x))[1] > 1e-6:
        at = np.clip(0.0, program.lower, program.upper) if x is None else x
        if smooth and is_proved_infeasible(kind, smooth, clock, at):
            return Solution("infeasible")
        return Solution("unsolved", message=f"{stop}, with no feasible point, which is no proof that there is none")
    if _breaks_discreteness(program, x):
        return Solution("unsolved", message=f"the solver '{name}' ignored the integers or the ordered sets")
    if smooth and smooth.falls_for_ever(x):
        return Solution("unbounded")
    feasible = Solution("feasible", x, assessed[0], message=stop)
    if ending not in ("optimal", "locallyOptimal", "globallyOptimal"):
        return feasible
    if smooth and not is_exact and raw.duals is not None and smooth.shortfall(x, raw.duals) > max(options.gap, 1e-5):
        return replace(feasible, message=f"the solver '{name}' stopped short of an optimum")
    if not is_exact and kind.nonconvex_part:
        return replace(feasible, status="locally_optimal", duals=raw.duals)
    bound = _bound(results, program) if program.is_discrete or traits.is_global else None
    if bound is not None and not within_gap(assessed[0], bound, options.gap + 1e-7):
        return replace(feasible, bound=bound, message=f"the solver '{name}' stopped at its own, wider gap")
    return Solution("optimal", x, assessed[0], assessed[0] if bound is None else min(bound, assessed[0]), raw.duals)


def _breaks_discreteness(program: Program, x: Floats) -> bool:
    for level, members in program.ordered_sets:
        used = np.flatnonzero(np.abs(x[members]) > 1e-5)
        if len(used) and used[-1] - used[0] >= level:
            return True
    return bool((np.abs(x - np.round(x))[program.integer] > 1e-4).any())


def _bound(results: Any, program: Program) -> float | None:
    bound = getattr(results.problem, "lower_bound" if program.sign > 0 else "upper_bound", None)
    return program.sign * float(bound) if isinstance(bound, int | float) and math.isfinite(bound) else None
