"""A convex quadratic program on HiGHS, which never checks convexity and gives an unbounded one a finite optimum."""

from __future__ import annotations

from dataclasses import replace

import highspy
import numpy as np

from emp.options import Options
from emp.solvers import highs, pounce
from emp.solvers.classes import ProblemClass
from emp.solvers.clock import Clock
from emp.solvers.outcome import Solution
from emp.solvers.smooth import Smooth
from reformulations.stochastic.matrices import Matrices
from reformulations.stochastic.tree import Floats, Indices

Triangle = tuple[Indices, Indices, Floats]  # the rows, columns and entries of a Hessian's lower triangle


def solve_quadratic(kind: ProblemClass, smooth: Smooth, options: Options, clock: Clock) -> Solution:
    assert kind.is_quadratic and not kind.nonconvex_part
    matrices, hessian = _arrays(smooth)
    best = Solution("unsolved")
    # HiGHS's own regularisation, 1e-7, moves the answer; but without any it may stall.
    for regularisation in (0.0, 1e-7):
        found = _attempt(matrices, hessian, regularisation, options, clock)
        if found.x is not None:
            rated = pounce.judged(smooth, np.clip(found.x, smooth.lower, smooth.upper), found.duals, options)
            if rated.status == "locally_optimal":
                return replace(rated, status="optimal", bound=rated.objective)
            best = pounce.better(best, rated)
        if clock.stopped:
            return replace(best, message=clock.reason)
        if status := lack_of_optimum(smooth, clock):
            return Solution(status)
    return replace(best, message=f"HiGHS did not reach the optimum ({found.message}); try --solver pounce")


def _arrays(smooth: Smooth) -> tuple[Matrices, Triangle]:
    origin = np.zeros(len(smooth.lower))
    rows, columns = (np.asarray(part, dtype=np.int32) for part in smooth.tape.hessian_structure())
    matrices = replace(smooth.linear, cost=np.asarray(smooth.tape.gradient(origin)), offset=0.0)
    return matrices, (rows, columns, np.asarray(smooth.tape.hessian(origin)))


def lack_of_optimum(smooth: Smooth, clock: Clock) -> str:
    """`infeasible` or `unbounded` if a convex quadratic program is that, as two linear programs tell."""
    matrices, hessian = _arrays(smooth)
    status = highs.solve_matrices(replace(matrices, cost=np.zeros_like(matrices.cost)), Options(), clock).status
    if status == "optimal" and _has_falling_ray(matrices, hessian, clock):
        return "unbounded"
    return status if status == "infeasible" else ""


def _attempt(matrices: Matrices, hessian: Triangle, regularisation: float, options: Options, clock: Clock) -> Solution:
    rows, columns, entries = hessian
    width, order = len(matrices.cost), np.lexsort((rows, columns))
    scale = 1 / np.clip(np.abs(entries).max(initial=0.0) or 1.0, 1e-6, 1.0)
    limit = 1000 + 20 * (width + len(matrices.row_lower))  # the active-set method can cycle
    ours = {"qp_regularization_value": regularisation, "qp_iteration_limit": limit}
    solver = highs.new_highs({**ours, **options.options}, options.verbose)
    highs.pass_matrices(solver, replace(matrices, cost=scale * matrices.cost))
    starts = np.searchsorted(columns[order], np.arange(width)).astype(np.int32)
    solver.passHessian(
        width, len(order), int(highspy.HessianFormat.kTriangular), starts, rows[order], scale * entries[order]
    )
    message = solver.modelStatusToString(highs.run(solver, clock)).lower().replace("optimal", "its point is inexact")
    found = solver.getSolution()
    if not found.value_valid:
        return Solution("unsolved", message=message)
    duals = np.array(found.row_dual) / scale if found.dual_valid else None
    return Solution("feasible", np.array(found.col_value), duals=duals, message=message)


def _has_falling_ray(matrices: Matrices, hessian: Triangle, clock: Clock) -> bool:
    """Whether the rows allow a direction with no curvature along which the cost falls."""
    rows, columns, entries = hessian
    mirrored, width = rows != columns, len(matrices.cost)
    rows, columns = np.concatenate([rows, columns[mirrored]]), np.concatenate([columns, rows[mirrored]])
    entries, order = np.concatenate([entries, entries[mirrored]]), np.argsort(rows, kind="stable")
    entries = entries / np.maximum(np.bincount(rows, np.abs(entries), width), 1e-300)[rows]

    def cone(side: Floats) -> Floats:
        return np.where(np.isfinite(side), 0.0, side)

    directions = replace(
        matrices,
        lower=cone(matrices.lower),
        upper=cone(matrices.upper),
        row_lower=np.concatenate([cone(matrices.row_lower), np.zeros(width)]),
        row_upper=np.concatenate([cone(matrices.row_upper), np.zeros(width)]),
        starts=np.concatenate(
            [matrices.starts[:-1], len(matrices.entries) + np.searchsorted(rows[order], range(width + 1))]
        ),
        columns=np.concatenate([matrices.columns, columns[order]]),
        entries=np.concatenate([matrices.entries, entries[order]]),
    )
    return highs.solve_matrices(directions, Options(), clock).status == "unbounded"
