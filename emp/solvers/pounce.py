"""POUNCE, an interior-point method that finds a local optimum. Its own verdict is not used: the point is tested."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from emp.errors import EmpError
from emp.options import Options
from emp.solvers.clock import Clock
from emp.solvers.logs import solver_output
from emp.solvers.outcome import Solution
from emp.solvers.program import Program
from emp.solvers.smooth import FEASIBLE, Smooth, library
from reformulations.stochastic.tree import Floats

_INFINITE = 1e20  # as HiGHS and SCIP have it
_USUAL: dict[str, Any] = {"tol": 1e-10, "bound_relax_factor": 0.0, "max_iter": 500}
_WARM: dict[str, Any] = {"mu_init": 1e-7, "bound_push": 1e-8, "bound_frac": 1e-8, "max_iter": 100}
_RELAXED: dict[str, Any] = {
    "tol": 1e-9,
    "bound_relax_factor": 1e-9,
    "mu_strategy": "adaptive",
}  # for a set with no interior


class _Callbacks:
    """What POUNCE calls. It notes the best feasible iterate, since the last one before a stop may not be feasible."""

    def __init__(self, tape: Any, clock: Clock) -> None:
        self.objective, self.constraints, self.jacobian = tape.objective, tape.constraints, tape.jacobian
        self.jacobianstructure, self.hessianstructure = tape.jacobian_structure, tape.hessian_structure
        self.hessian, self._tape, self._clock = tape.hessian, tape, clock
        self._latest: Floats | None = None
        self._least = math.inf
        self.best: Floats | None = None

    def gradient(self, x: Floats) -> Any:
        self._latest = np.array(x)
        return self._tape.gradient(x)

    def intermediate(self, *, obj_value: float, inf_pr: float, alg_mod: int, **_: Any) -> bool:
        if not alg_mod and inf_pr <= FEASIBLE and obj_value < self._least:
            self._least, self.best = obj_value, self._latest
        return not self._clock.stopped


def solve(
    smooth: Smooth,
    options: Options,
    clock: Clock,
    near: Floats | None = None,
    tight: bool = False,
    is_infeasible: Callable[[Floats], bool] | None = None,
) -> Solution:
    """The best answer of a few attempts; `locally_optimal` at most. With `near`, look close to that point.

    The status is `infeasible` only if `is_infeasible` proves that, given the point at which an attempt got stuck.
    """
    start = starting_point(smooth, clock) if near is None else np.clip(near, smooth.lower, smooth.upper)
    if not (smooth.lower < smooth.upper).any():
        return judged(smooth, start, np.zeros(len(smooth.row_lower)), options)
    scale = _objective_scale(smooth, start) * (100 if tight else 1)
    attempts = [_USUAL, _USUAL | _RELAXED] if near is None else [_USUAL | _WARM, _USUAL | _WARM | _RELAXED, _USUAL]
    best = Solution("unsolved")
    for settings in attempts:
        found, last = _attempt(smooth, start, settings | {"obj_scaling_factor": scale}, options, clock)
        if found.status == "feasible" and found.x is not None and found.message == "" and not clock.stopped:
            # Converged by its own test but not by ours: POUNCE scaled the objective for a start that was far away.
            again = settings | _WARM | {"obj_scaling_factor": 100 * _objective_scale(smooth, found.x)}
            found = better(found, _attempt(smooth, found.x, again, options, clock)[0])
        best = better(best, found)
        if best.status in ("locally_optimal", "unbounded") or clock.stopped:
            break
        if best.status == "unsolved" and is_infeasible and is_infeasible(last):
            return Solution("infeasible")
    if best.status in ("feasible", "unsolved"):
        best.message = clock.reason if clock.stopped else best.message or "POUNCE did not converge"
    return best


def better(first: Solution, second: Solution) -> Solution:
    ranks = ("unbounded", "locally_optimal", "feasible", "unsolved")
    return min(second, first, key=lambda solution: (ranks.index(solution.status), solution.objective or 0.0))


def _objective_scale(smooth: Smooth, x: Floats) -> float:
    """Lifts slopes that are small, or weighted by small probabilities, clear of the tolerances."""
    slopes = np.abs(smooth.tape.gradient(x))
    steepest = float(slopes[np.isfinite(slopes)].max(initial=0.0))
    return max(1.0, len(x) / 1000, min(1 / steepest, 1e3) if steepest else 1.0)


def _attempt(
    smooth: Smooth, start: Floats, settings: Mapping[str, Any], options: Options, clock: Clock
) -> tuple[Solution, Floats]:
    callbacks = _Callbacks(smooth.tape, clock)
    sides = np.where(smooth.varies, smooth.row_lower, -math.inf), np.where(smooth.varies, smooth.row_upper, math.inf)
    x, info = _run(callbacks, start, (smooth.lower, smooth.upper, *sides), settings, options)
    x = np.clip(x, smooth.lower, smooth.upper)
    found = judged(smooth, x, -np.asarray(info["mult_g"]) * smooth.varies, options)
    if found.status in ("feasible", "unsolved"):
        if callbacks.best is not None:
            found = better(found, judged(smooth, np.clip(callbacks.best, smooth.lower, smooth.upper), None, options))
        if info["status"] not in (0, 1) and not found.message:
            found.message = f"POUNCE stopped: {info['status_msg'].replace('_', ' ').lower()}"
            found.message = found.message.replace("infeasible problem detected", "it found no feasible point")
    return found, x


def _run(
    callbacks: _Callbacks, start: Floats, limits: tuple[Floats, ...], settings: Mapping[str, Any], options: Options
) -> tuple[Floats, dict[str, Any]]:
    problem = library().Problem(len(start), len(limits[2]), callbacks, *(np.clip(side, -2e19, 2e19) for side in limits))
    for name, value in {"print_level": 5 if options.verbose else 0, "sb": "yes", **settings}.items():
        problem.add_option(name, value)
    for name, value in options.options.items():
        problem.add_option(name, _accepted(name, value))
    with solver_output(options.verbose, mute=True):
        result: tuple[Floats, dict[str, Any]] = problem.solve(start)
    return result


def _accepted(name: str, value: Any) -> Any:
    """The value in the type that POUNCE wants. It looks at options only as it solves, so it gets a trivial problem."""
    readings = [value]
    for kind in (float, int):
        try:
            if kind(float(value)) == float(value):
                readings.append(kind(float(value)))
        except (TypeError, ValueError, OverflowError):
            break
    tape = library().build_nl_problem(1, library().NlExpr.var(0) ** 2)
    for reading in readings:
        problem = library().Problem(1, 0, _Callbacks(tape, Clock()))
        try:
            problem.add_option(name, reading)
            with solver_output(verbose=False, mute=True):
                problem.solve(np.zeros(1))
        except (RuntimeError, TypeError, ValueError, OverflowError) as error:
            if "Unknown option" in str(error):
                raise EmpError(f"POUNCE has no option '{name}'", hint="it takes Ipopt's, such as max_iter") from None
        else:
            return reading
    raise EmpError(f"POUNCE does not accept {value!r} for its option '{name}'")


def judged(smooth: Smooth, x: Floats, duals: Floats | None, options: Options) -> Solution:
    """What a point and its duals are worth, whoever found them."""
    if not np.isfinite(x).all():
        return Solution("unsolved")
    if smooth.violation(x) > FEASIBLE:
        return Solution("unsolved")
    if smooth.falls_for_ever(x):
        return Solution("unbounded")
    if duals is not None and smooth.shortfall(x, duals) <= max(min(options.gap, 1e-4) / 2, 1e-7):
        x = _snapped(smooth, x)
        return Solution("locally_optimal", x, smooth.tape.objective(x), duals=duals[: len(smooth.program.rows)])
    if smooth.tape.objective(x) <= -_INFINITE and smooth.running(x, 1.0).any():
        return Solution("unbounded")
    found = Solution("feasible", x, smooth.tape.objective(x))
    return replace(found, message=runaway_text(smooth.program, smooth.running(x, 1e8)))


def runaway_text(program: Program, running: Floats) -> str:
    if not running.any():
        return ""
    k = int(np.argmax(np.abs(running)))
    return f"'{program.name_of(program.variables[k])}' ran off to {running[k]:.3g}, so the problem may be unbounded"


def _snapped(smooth: Smooth, x: Floats) -> Floats:
    """Put on its bound what an interior point has only come close to, if nothing is lost by that."""
    value, allowed = smooth.tape.objective(x), max(smooth.violation(x), 1e-9)
    for distance in (1e-4, 1e-7, 1e-9):
        moved = np.where(
            x - smooth.lower < distance, smooth.lower, np.where(smooth.upper - x < distance, smooth.upper, x)
        )
        if smooth.violation(moved) <= allowed and smooth.tape.objective(moved) <= value + 1e-10 * max(1.0, abs(value)):
            return moved
    return x


def starting_point(smooth: Smooth, clock: Clock) -> Floats:
    """A point inside the bounds, near the model's own values, at which everything is defined if one can be found."""
    candidates = _candidates(smooth)
    first = x = next(candidates)
    for _ in range(3):  # each round gets past one level of nested functions
        if smooth.is_defined(x):
            return x
        x = _into_domain(smooth, x, clock)
    return next((point for point in (x, *candidates) if smooth.is_defined(point)), first)


def _candidates(smooth: Smooth) -> Iterator[Floats]:
    lower, upper, draws = smooth.lower, smooth.upper, np.random.default_rng(0)
    given = np.array([var.value for var in smooth.program.variables], dtype=float)
    given = np.where(np.isfinite(given), given, 0.0)
    # Never exactly the given point: at a symmetric one, the method would take a saddle or a peak for a minimum.
    for spread in (1e-2, 1.0, -1.0, 10.0, 1e3):
        margin = np.minimum(1e-2 * np.maximum(1.0, np.abs(np.clip(given, lower, upper))), 1e-2 * (upper - lower))
        centre = np.clip(given, lower + margin, upper - margin)
        step = np.where(centre + margin >= upper - margin, -1.0, 1.0) * np.minimum(1.0, upper - lower)
        yield np.clip(centre + spread * step * draws.uniform(0.1, 1.0, len(given)), lower + margin, upper - margin)


def _into_domain(smooth: Smooth, x: Floats, clock: Clock) -> Floats:
    """The nearest point at which the arguments of logarithms and roots are clear of 0."""
    if not smooth.positive:
        return x
    kind, build = library().NlExpr, library().build_nl_problem
    is_finite = np.isfinite(build(len(x), 0.0, smooth.positive).constraints(x))
    arguments = [argument for argument, usable in zip(smooth.positive, is_finite, strict=True) if usable]
    distance = kind.sum([(kind.var(k) - value) ** 2 for k, value in enumerate(x.tolist())])
    limits = smooth.lower, smooth.upper, np.full(len(arguments), 0.1), np.full(len(arguments), math.inf)
    moved, _ = _run(_Callbacks(build(len(x), distance, arguments), clock), x, limits, {"max_iter": 100}, Options())
    return np.clip(moved, smooth.lower, smooth.upper) if np.isfinite(moved).all() else x
