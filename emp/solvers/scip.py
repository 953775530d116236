"""SCIP: its settings, running it, and linear problems with special ordered sets."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Term

from emp.errors import EmpError, suggestion
from emp.options import Options
from emp.solvers import highs
from emp.solvers.clock import Clock
from emp.solvers.logs import solver_output
from emp.solvers.outcome import Solution
from reformulations.stochastic.matrices import Matrices
from reformulations.stochastic.tree import Floats

HUGE = 1e20  # from here on SCIP reads a number as infinite
FLOORS = (-1e6, -1e9, -1e12, -1e15)  # for an objective that may be unbounded, tried in turn
_SWITCHES = {"true": True, "on": True, "yes": True, "1": True, "false": False, "off": False, "no": False, "0": False}


def new_scip(options: Options, tight: bool = False, settings: Mapping[str, Any] | None = None) -> Any:
    """`settings` are our own parameters, over which the user's prevail."""
    scip = pyscipopt.Model()
    scip.hideOutput(not options.verbose)
    # Under half the gap, as polishing the point may use some of it.
    ours = {"limits/gap": options.gap / 2, "limits/absgap": min(options.gap, 1e-6) / 2}
    if tight:
        ours["numerics/feastol"] = 1e-9
    scip.setParams({**ours, **(settings or {})})
    for name, value in options.options.items():
        _set_parameter(scip, name, value, options.verbose)
    return scip


def _set_parameter(scip: Any, name: str, value: Any, verbose: bool) -> None:
    try:
        present = scip.getParam(name)
    except KeyError:
        raise EmpError(f"SCIP has no option '{name}'", hint=suggestion(name, list(scip.getParams()))) from None
    try:
        given = _SWITCHES[str(value).lower()] if isinstance(present, bool) else value
        if type(present) is int and float(value) != int(float(value)):
            raise ValueError(value)
        with solver_output(verbose, mute=True):
            scip.setParam(name, given)
    except (KeyError, ValueError, TypeError, OverflowError):
        raise EmpError(f"SCIP does not accept {value!r} for its option '{name}'") from None


def run(scip: Any, options: Options, clock: Clock) -> str:
    """Solve, stopping at the time limit or on Ctrl-C, and return SCIP's status, or "error".

    Its output is muted, as its LP solver complains even when SCIP is told to be quiet.
    """
    # Python's handler cannot run while SCIP does, so SCIP catches the signal, and we pass it on.
    listening = threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT))
    scip.setParam("misc/catchctrlc", listening)
    scip.setParam("limits/time", min(scip.getParam("limits/time"), clock.remaining))
    try:
        with solver_output(options.verbose, mute=True):
            scip.optimizeNogil()
    except MemoryError:
        raise
    except Exception:  # what pyscipopt raises when the LP solver is in numerical trouble
        return "error"
    status = str(scip.getStatus())
    if status == "userinterrupt":
        signal.raise_signal(signal.SIGINT)
    return status


def read(scip: Any, status: str, variables: Sequence[Any], options: Options, clock: Clock) -> Solution:
    """The best point and bound."""
    proved = status == "optimal" or (status == "gaplimit" and not {"limits/gap", "limits/absgap"} & {*options.options})
    message = "" if proved else clock.reason if clock.stopped else f"SCIP stopped: {status}"
    bound = None if status == "error" or abs(scip.getDualbound()) >= HUGE / 10 else float(scip.getDualbound())
    if not scip.getNSols():
        return Solution("unsolved", bound=bound, message=message)
    best = scip.getBestSol()
    x, objective = np.array([scip.getSolVal(best, var) for var in variables]), float(scip.getSolObjVal(best))
    bound = None if bound is None else min(bound, objective)
    return Solution("optimal" if proved else "feasible", x, objective, bound, message=message)


def add_variable(scip: Any, lower: float, upper: float, integer: bool, cost: float = 0.0) -> Any:
    if integer:
        lower, upper = np.ceil(lower - 1e-9), np.floor(upper + 1e-9)
    kind = "C" if not integer else "B" if (lower, upper) == (0, 1) else "I"
    if lower > upper:  # SCIP takes crossed bounds for a fault of the input, and a row for what they mean
        var = scip.addVar(lb=min(lower, HUGE / 10), ub=None)
        add_row(scip, Expr({Term(var): 1.0}), -math.inf, max(upper, -HUGE / 10))
        return var
    return scip.addVar(vtype=kind, lb=max(lower, -HUGE), ub=min(upper, HUGE), obj=cost)


def add_row(scip: Any, body: Any, lower: float, upper: float) -> None:
    if lower > -HUGE or upper < HUGE:
        scip.addCons(ExprCons(body, lhs=max(lower, -HUGE), rhs=min(upper, HUGE)))


def add_ordered_set(scip: Any, level: int, members: list[Any]) -> None:
    if len(members) > level:
        add = scip.addConsSOS1 if level == 1 else scip.addConsSOS2
        if level == 2:  # SCIP fails if presolve has replaced a member by a sum of other variables
            scip.setBoolParam("presolving/donotmultaggr", True)
        add(members, weights=list(range(1, len(members) + 1)))


def solve_matrices(matrices: Matrices, options: Options, clock: Clock, tight: bool = False) -> Solution:
    """Solve an LP or MILP, which may have special ordered sets."""
    if (matrices.lower >= HUGE).any() or (matrices.upper <= -HUGE).any():
        return Solution("infeasible")
    if (matrices.row_lower >= HUGE).any() or (matrices.row_upper <= -HUGE).any():
        return Solution("infeasible")
    if (largest := max(np.abs(part).max(initial=0) for part in (matrices.cost, matrices.entries))) >= HUGE:
        raise EmpError(f"a coefficient is {largest:g}, which SCIP takes for infinite", hint="rescale the model")
    if not _relaxation_may_be_unbounded(matrices, options, clock):
        return _solve_above(-math.inf, matrices, options, clock, tight)
    # Under an unbounded relaxation SCIP drops nodes, and calls a point optimal that is not. A floor prevents that.
    unit = float(np.abs(matrices.cost).max())
    for floor in FLOORS:
        solution = _solve_above(floor * unit + matrices.offset, matrices, options, clock, tight)
        if solution.status != "optimal" or solution.bound is not None:
            return solution
        if floor == FLOORS[0] and _has_falling_ray(matrices, options, clock):
            return Solution("unbounded")
    return replace(solution, status="feasible", message="the objective goes beyond the numbers that SCIP can handle")


def _relaxation_may_be_unbounded(matrices: Matrices, options: Options, clock: Clock) -> bool:
    falling = np.where(matrices.cost > 0, matrices.lower, np.where(matrices.cost < 0, matrices.upper, 0))
    if (np.abs(falling) < HUGE).all():
        return False
    relaxed = replace(matrices, integer=np.zeros_like(matrices.integer), ordered_sets=[])
    return highs.solve_matrices(relaxed, Options(gap=options.gap), clock).status not in ("optimal", "infeasible")


def _solve_above(floor: float, matrices: Matrices, options: Options, clock: Clock, tight: bool) -> Solution:
    """Minimise the greater of the objective and `floor`. There is no bound if the floor is reached."""
    scip = new_scip(options, tight)
    is_floored = floor > -math.inf
    variables = _add_matrices(scip, replace(matrices, cost=matrices.cost * (not is_floored)))
    scip.addObjoffset(matrices.offset)
    if is_floored:
        level = add_variable(scip, floor - matrices.offset, math.inf, False, 1.0)
        add_row(scip, _weighted(matrices.cost, variables) - level, -math.inf, 0.0)
    _add_ordered_sets(scip, matrices, variables)
    status = run(scip, options, clock)
    if status in ("infeasible", "inforunbd"):
        return Solution("infeasible")
    solution = above_floor(read(scip, status, variables, options, clock), floor)
    if solution.x is not None:
        solution.objective = float(matrices.cost @ solution.x) + matrices.offset
    return solution


def above_floor(solution: Solution, floor: float) -> Solution:
    is_at_floor = solution.bound is not None and solution.bound <= floor + 1e-3 * min(abs(floor), HUGE)
    return replace(solution, bound=None) if is_at_floor else solution


def _has_falling_ray(matrices: Matrices, options: Options, clock: Clock) -> bool:
    """Whether some feasible x has a direction d that lowers the cost for ever, with |x| + |d| in the ordered sets."""
    scip = new_scip(Options(verbose=options.verbose), tight=True)
    point = _add_matrices(scip, replace(matrices, cost=np.zeros_like(matrices.cost)))
    sides = {name: getattr(matrices, name) for name in ("lower", "upper", "row_lower", "row_upper")}
    cone: dict[str, Any] = {name: np.where(np.abs(side) < HUGE, 0.0, side) for name, side in sides.items()}
    ray = _add_matrices(
        scip, replace(matrices, cost=np.zeros_like(matrices.cost), integer=np.zeros_like(matrices.integer), **cone)
    )
    add_row(scip, _weighted(matrices.cost / np.abs(matrices.cost).max(), ray), -math.inf, -1.0)
    sizes = [add_variable(scip, 0.0, math.inf, False) for _ in point]
    for k in {k for _, table in matrices.ordered_sets for k in table.ravel().tolist()}:
        for part in (point[k], -point[k], ray[k], -ray[k]):
            add_row(scip, part - sizes[k], -math.inf, 0.0)
    _add_ordered_sets(scip, matrices, sizes)
    return run(scip, options, clock) == "optimal"


def _weighted(weights: Floats, variables: list[Any]) -> Any:
    return Expr({Term(var): weight for weight, var in zip(weights.tolist(), variables, strict=True) if weight})


def _add_matrices(scip: Any, matrices: Matrices) -> list[Any]:
    columns = (matrices.lower, matrices.upper, matrices.integer, matrices.cost)
    variables = [add_variable(scip, *column) for column in zip(*(part.tolist() for part in columns), strict=True)]
    terms = [Term(var) for var in variables]
    starts, held, entries = matrices.starts.tolist(), matrices.columns.tolist(), matrices.entries.tolist()
    sides = zip(starts[:-1], starts[1:], matrices.row_lower.tolist(), matrices.row_upper.tolist(), strict=True)
    for start, end, lower, upper in sides:
        add_row(scip, Expr({terms[held[k]]: entries[k] for k in range(start, end) if entries[k]}), lower, upper)
    return variables


def _add_ordered_sets(scip: Any, matrices: Matrices, variables: list[Any]) -> None:
    for level, table in matrices.ordered_sets:
        for members in table.tolist():
            add_ordered_set(scip, level, [variables[k] for k in members])
