"""A good first point for a linear program with complementary pairs, for which branching alone is slow to find any.

The products of the pairs join the objective as a penalty. It is linearised at the last point, which leaves a linear
program, and raised until the products are 0. The point's zeros are then kept, and the rest is solved exactly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emp.options import Options
from emp.solvers import highs
from emp.solvers.clock import Clock
from emp.solvers.outcome import Solution
from reformulations.stochastic.matrices import Matrices

_MOST_PROGRAMS = 60  # for each first penalty


def first_point(matrices: Matrices, clock: Clock) -> Solution | None:
    sets = [table for _, table in matrices.ordered_sets]
    if any(level != 1 or table.shape[1] != 2 for level, table in matrices.ordered_sets):
        return None
    pairs = np.concatenate(sets)
    if (matrices.lower[pairs] < 0).any():
        return None
    solver, size = highs.new_highs({"presolve": "off"}), len(matrices.cost)
    highs.pass_matrices(solver, replace(matrices, integer=np.zeros(size, dtype=bool), ordered_sets=[]))
    everything, best = np.arange(size, dtype=np.int32), None
    unit = float(np.abs(matrices.cost).max()) or 1.0
    for penalty in (1e-3, 1e-1):
        x = np.zeros(size)
        for _ in range(_MOST_PROGRAMS):
            slopes = np.bincount(pairs.ravel(), x[pairs[:, ::-1]].ravel(), size)
            solver.changeColsCost(size, everything, (matrices.cost / unit + penalty * slopes) / max(1.0, penalty))
            if highs.run(solver, clock) != highs.Status.kOptimal:
                return best
            x = np.array(solver.getSolution().col_value)
            if x[pairs].min(axis=1).max() <= 1e-8:
                break
            penalty = min(1.5 * penalty, 1e6)
        upper = matrices.upper.copy()
        upper[pairs[np.arange(len(pairs)), x[pairs].argmin(axis=1)]] = 0.0
        found = highs.solve_matrices(replace(matrices, upper=upper, ordered_sets=[]), Options(), clock)
        if found.status == "optimal" and (best is None or (found.objective or 0.0) < (best.objective or 0.0)):
            best = found
    return best
