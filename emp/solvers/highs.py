"""HiGHS, given arrays."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from emp.errors import EmpError, suggestion
from emp.options import Options
from emp.solvers.clock import Clock
from emp.solvers.outcome import Solution, within_gap
from reformulations.stochastic.matrices import Matrices
from reformulations.stochastic.tree import Floats

Status = highspy.HighsModelStatus
NO_OPTIMUM = (Status.kInfeasible, Status.kUnbounded, Status.kUnboundedOrInfeasible)
_FAILURES = (Status.kUnknown, Status.kSolveError, Status.kNotset)
_ROUNDING = 1e-13  # relative, after sums of some hundreds of terms
_UNSAFE_IN_A_MIP = 1e9
_CLEAR_VIOLATION = 1e-6
TIGHT = {"mip_feasibility_tolerance": 1e-9, "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_INTERRUPTS = [int(kind) for name, kind in highspy.cb.HighsCallbackType.__members__.items() if "Interrupt" in name]
_HUGE = 1e20  # from here on HiGHS reads a number as infinite


def new_highs(settings: Mapping[str, Any] | None = None, verbose: bool = False) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", verbose)
    highs.setOptionValue("small_matrix_value", 1e-12)  # an expectation's entries carry small probabilities
    if verbose:
        highs.setOptionValue("log_to_console", False)
        highs.cbLogging += lambda event: sys.stderr.write(event.message)
    for name, value in (settings or {}).items():
        _set_option(highs, name, value)
    return highs


def _set_option(highs: Any, name: str, value: Any) -> None:
    if highs.getOptionType(name)[0] != highspy.HighsStatus.kOk:
        known = [option for option in dir(highspy.HighsOptions) if not option.startswith("_")]
        raise EmpError(f"HiGHS has no option '{name}'", hint=suggestion(name, known))
    if (
        highs.setOptionValue(name, str(value).lower() if isinstance(value, bool) else str(value))
        == highspy.HighsStatus.kError
    ):
        raise EmpError(f"HiGHS does not accept {value!r} for its option '{name}'")
    if name == "threads":
        highspy.Highs.resetGlobalScheduler(True)  # the pool keeps the size that it had in an earlier solve


def pass_matrices(highs: Any, matrices: Matrices) -> None:
    if np.abs(matrices.cost).max(initial=0) >= _HUGE:
        raise EmpError(f"a cost is {_HUGE:g} or more, which HiGHS takes for infinite", hint="rescale the model")
    status = highs.passModel(
        len(matrices.cost),
        len(matrices.row_lower),
        len(matrices.entries),
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        matrices.offset,
        matrices.cost,
        matrices.lower,
        matrices.upper,
        matrices.row_lower,
        matrices.row_upper,
        matrices.starts.astype(np.int32, copy=False),
        matrices.columns.astype(np.int32, copy=False),
        matrices.entries,
        matrices.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        largest = np.abs(matrices.entries).max(initial=0)
        raise EmpError(
            f"HiGHS rejects the model's numbers (the largest coefficient is {largest:g})",
            hint="coefficients must be below 1e15, and a limit that has to be reached below 1e20; rescale the model",
        )


def run(highs: Any, clock: Clock) -> Any:
    """Solve, stopping at the time limit or on Ctrl-C, and return the model status."""

    def stop_if_asked(event: Any) -> None:
        # Running any Python here is also what lets the signal handler run.
        event.interrupt(clock.stopped)

    hooks = [highs.callbacks[kind] for kind in _INTERRUPTS if kind < len(highs.callbacks)]
    if math.isfinite(clock.remaining):  # for presolve, which calls no hook; an LP's limit counts earlier runs too
        highs.setOptionValue("time_limit", highs.getRunTime() + clock.remaining)
    for hook in hooks:
        hook.subscribe(stop_if_asked)
    try:
        highs.run()
    finally:
        for hook in hooks:
            hook.unsubscribe(stop_if_asked)
    return highs.getModelStatus()


def solve_matrices(
    matrices: Matrices, options: Options, clock: Clock, settings: Mapping[str, Any] | None = None
) -> Solution:
    """Solve an LP or MILP. `settings` are our own HiGHS options, over which the user's prevail."""
    found = _solve(matrices, options, clock, settings or {})
    if not matrices.integer.any() or clock.stopped or "user_bound_scale" in options.options:
        return found
    if (largest := _largest_number(matrices, found.x)) < _UNSAFE_IN_A_MIP:
        return found
    # Rounding in such rows passes HiGHS's absolute tolerance, and its branching then cuts off the optimum. Larger
    # units cure that but blur the small rows, so their answer counts only if it holds and is better.
    again = _solve(
        matrices, options, clock, {**(settings or {}), "user_bound_scale": -math.ceil(math.log2(largest / 1e5))}
    )
    if again.x is None or again.objective is None or not _holds(matrices, again.x):
        return found
    if found.objective is None:
        return again if again.status == "optimal" or found.status != "unbounded" else found
    return found if within_gap(found.objective, again.objective, options.gap + 1e-6) else again


def _solve(matrices: Matrices, options: Options, clock: Clock, settings: Mapping[str, Any]) -> Solution:
    if (matrices.lower == math.inf).any() or (matrices.upper == -math.inf).any():
        return Solution("infeasible")
    if (matrices.row_lower == math.inf).any() or (matrices.row_upper == -math.inf).any():
        return Solution("infeasible")
    if not len(matrices.cost):
        holds = (matrices.row_lower <= 1e-9).all() and (matrices.row_upper >= -1e-9).all()
        return Solution("optimal", np.zeros(0), matrices.offset, matrices.offset) if holds else Solution("infeasible")
    is_mip = bool(matrices.integer.any())
    scale = _cost_scale(matrices.cost)
    scaled = replace(matrices, cost=matrices.cost * scale, offset=matrices.offset * scale)
    if is_mip:
        scaled = with_integral_bounds(scaled)
    chosen = {"mip_rel_gap": options.gap, "mip_abs_gap": min(options.gap, 1e-6), **settings, **options.options}
    highs = new_highs(chosen, options.verbose)
    pass_matrices(highs, scaled)
    status = run(highs, clock)
    if status in NO_OPTIMUM:
        status = _settle(highs, status, scaled, clock)
        if status is None:
            reason = clock.reason if clock.stopped else "HiGHS stopped"
            return Solution("unsolved", message=f"{reason} before it could tell infeasible from unbounded")
        if status == Status.kInfeasible and is_mip and "presolve" not in chosen:
            status = _second_opinion(highs, scaled, clock)
    elif status in _FAILURES and not clock.stopped:
        status = _retry_plainly(highs, clock)
        if status in _FAILURES and _least_violation(matrices, clock) > _CLEAR_VIOLATION:
            status = Status.kInfeasible
    rounding = _ROUNDING * float(np.abs(matrices.row_lower[matrices.row_lower == matrices.row_upper]).max(initial=0))
    if status == Status.kInfeasible and rounding > float(chosen.get("primal_feasibility_tolerance", 1e-7)):
        # Equalities that depend on each other may disagree by their rounding alone. The certificate judges the point.
        wider = {"primal_feasibility_tolerance": rounding, "mip_feasibility_tolerance": min(max(rounding, 1e-6), 1e-3)}
        if "primal_feasibility_tolerance" not in options.options:
            return _solve(matrices, options, clock, {**settings, **wider})
    if status in NO_OPTIMUM:
        return Solution("infeasible" if status == Status.kInfeasible else "unbounded")
    solution = _read(highs, status, scale, is_mip, clock)
    return polished(solution, matrices, options, clock) if is_mip else solution


def _largest_number(matrices: Matrices, x: Floats | None) -> float:
    terms = matrices.entries if x is None else matrices.entries * np.maximum(np.abs(x[matrices.columns]), 1.0)
    numbers = np.abs(np.concatenate([terms, matrices.row_lower, matrices.row_upper]))
    return float(numbers[numbers < _HUGE].max(initial=0))


def _holds(matrices: Matrices, x: Floats) -> bool:
    """Whether the point, with its integers rounded, meets every row and bound, relative to their sizes."""
    x = np.where(matrices.integer, np.round(x), x)
    height, terms = len(matrices.row_lower), matrices.entries * x[matrices.columns]
    rows = np.repeat(np.arange(height), np.diff(matrices.starts))
    body, size = np.bincount(rows, terms, height), np.ones(height)
    np.maximum.at(size, rows, np.abs(terms))
    outside = np.maximum(matrices.row_lower - body, body - matrices.row_upper) / size
    beyond = np.maximum(matrices.lower - x, x - matrices.upper) / np.maximum(np.abs(x), 1.0)
    return bool(max(outside.max(initial=0), beyond.max(initial=0)) <= _CLEAR_VIOLATION)


def with_integral_bounds(matrices: Matrices) -> Matrices:
    lower = np.where(matrices.integer, np.ceil(matrices.lower - 1e-9), matrices.lower)
    return replace(
        matrices, lower=lower, upper=np.where(matrices.integer, np.floor(matrices.upper + 1e-9), matrices.upper)
    )


def _cost_scale(cost: Floats) -> float:
    """A power of 2 that lifts costs weighted by small probabilities clear of the tolerance on reduced costs."""
    sizes = np.abs(cost[cost != 0])
    if not len(sizes):
        return 1.0
    wanted = min(1e-2 / float(np.quantile(sizes, 0.1)), 1e7 / float(sizes.max()))
    return float(2.0 ** min(max(0, math.floor(math.log2(wanted))), 200))


def _retry_plainly(highs: Any, clock: Clock) -> Any:
    highs.clearSolver()
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("solver", "choose")
    return run(highs, clock)


def _settle(highs: Any, status: Any, matrices: Matrices, clock: Clock) -> Any:
    """Tell infeasible from unbounded by looking for any feasible point: presolve may confuse the two.

    None if that search is cut short, as its point and bound are not for the true costs.
    """
    everything = np.arange(len(matrices.cost), dtype=np.int32)
    falling = np.where(matrices.cost > 0, matrices.lower, np.where(matrices.cost < 0, matrices.upper, 0))
    if np.isfinite(falling).all():
        return Status.kInfeasible
    highs.clearSolver()
    highs.changeColsCost(len(everything), everything, np.zeros(len(everything)))
    feasibility = run(highs, clock)
    if feasibility != Status.kOptimal:
        is_proved = feasibility in _FAILURES and _least_violation(matrices, clock) > _CLEAR_VIOLATION
        return Status.kInfeasible if is_proved or feasibility in NO_OPTIMUM else None
    if status != Status.kInfeasible:
        return Status.kUnbounded
    highs.changeColsCost(len(everything), everything, matrices.cost)
    status = _retry_plainly(highs, clock)
    return Status.kUnbounded if status in NO_OPTIMUM else status


def _least_violation(matrices: Matrices, clock: Clock) -> float:
    """The least total by which the relaxation's rows can fail, relative to their sides; 0 if that is not found.

    With free columns, the dual simplex method may find infeasibility and then reject its own proof. This LP always has
    an optimum, so it needs none.
    """
    highs, height = new_highs(), len(matrices.row_lower)
    pass_matrices(highs, replace(matrices, cost=0 * matrices.cost, offset=0.0, integer=np.zeros_like(matrices.integer)))
    places = np.arange(height, dtype=np.int32)
    for sign, side in ((1.0, matrices.row_lower), (-1.0, matrices.row_upper)):
        size = np.where(np.isfinite(side), np.maximum(np.abs(side), 1.0), 1.0)
        highs.addCols(
            height, np.ones(height), np.zeros(height), np.full(height, np.inf), height, places, places, sign * size
        )
    return float(highs.getInfo().objective_function_value) if run(highs, clock) == Status.kOptimal else 0.0


def _second_opinion(highs: Any, matrices: Matrices, clock: Clock) -> Any:
    """Presolve can call a feasible MIP infeasible when a limit sits on its tolerance, so look briefly without it."""
    pass_matrices(highs, replace(matrices, cost=np.zeros_like(matrices.cost)))
    if _retry_plainly(highs, clock.within(max(1.0, highs.getRunTime()))) != Status.kOptimal:
        return Status.kInfeasible
    pass_matrices(highs, matrices)
    highs.setOptionValue("time_limit", math.inf)
    status = run(highs, clock)
    return Status.kUnbounded if status in NO_OPTIMUM else status


def _read(highs: Any, status: Any, scale: float, is_mip: bool, clock: Clock) -> Solution:
    info, optimal = highs.getInfo(), status == Status.kOptimal
    limited = status in (Status.kTimeLimit, Status.kInterrupt)
    message = "" if optimal else clock.reason if limited else f"HiGHS stopped: {highs.modelStatusToString(status)}"
    bound = info.mip_dual_bound / scale if is_mip and info.valid and math.isfinite(info.mip_dual_bound) else None
    if not optimal and not (info.valid and info.primal_solution_status == int(highspy.kSolutionStatusFeasible)):
        return Solution("unsolved", bound=bound, message=message)
    found, objective = highs.getSolution(), info.objective_function_value / scale
    if not optimal:
        return Solution("feasible", np.array(found.col_value), objective, bound, message=message)
    duals = np.array(found.row_dual) / scale if not is_mip and found.dual_valid else None
    return Solution(
        "optimal", np.array(found.col_value), objective, objective if bound is None else min(bound, objective), duals
    )


def polished(solution: Solution, matrices: Matrices, options: Options, clock: Clock) -> Solution:
    """Round the integers and solve for the rest, so that nothing leans on the integrality tolerance.

    If that costs more than the gap allows, the certificate will see it. If it is infeasible, the point is left as it
    is, and fails there too.
    """
    if solution.x is None or matrices.integer.all() or not (matrices.integer.any() or matrices.ordered_sets):
        return solution
    rounded = np.round(solution.x)
    fixed = replace(
        matrices,
        lower=np.where(matrices.integer, rounded, matrices.lower),
        upper=np.where(matrices.integer, rounded, matrices.upper),
        integer=np.zeros_like(matrices.integer),
        ordered_sets=[],
    )
    for _, members in matrices.ordered_sets:
        zero = members[np.abs(solution.x[members]) <= 1e-6]
        fixed.lower[zero] = fixed.upper[zero] = 0
    rest = solve_matrices(fixed, replace(options, options={}, verbose=False), clock.with_grace())
    return replace(solution, x=rest.x, objective=rest.objective) if rest.status == "optimal" else solution
