"""Plain depth-first branch and bound, for a MILP so small that HiGHS's own set-up takes longer than the search."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from emp.solvers.highs import Status
from reformulations.stochastic.matrices import Matrices
from reformulations.stochastic.tree import Floats

MAX_NODES = 100
INTEGRALITY = 1e-9


def branch_and_bound(highs: Any, matrices: Matrices) -> Floats | None:
    """An optimum of `matrices`, whose relaxation `highs` holds. None if there is none, or the search is not short."""
    whole = np.flatnonzero(matrices.integer).astype(np.int32)
    best, cutoff = None, math.inf
    nodes = [(-math.inf, matrices.lower[whole], matrices.upper[whole])]
    for _ in range(MAX_NODES):
        _, lower, upper = nodes.pop()
        highs.changeColsBounds(len(whole), whole, lower, upper)
        highs.run()
        status = highs.getModelStatus()
        if status not in (Status.kOptimal, Status.kInfeasible):
            return None
        if status == Status.kOptimal and (bound := highs.getObjectiveValue()) < cutoff:
            x = np.array(highs.getSolution().col_value)
            offsets = x[whole] - np.rint(x[whole])
            k = int(np.abs(offsets).argmax())
            if abs(offsets[k]) <= INTEGRALITY:
                best, cutoff = x, bound - 1e-10 * abs(bound)
            else:
                raised, lowered = lower.copy(), upper.copy()
                raised[k], lowered[k] = math.ceil(x[whole[k]]), math.floor(x[whole[k]])
                children = [(bound, raised, upper), (bound, lower, lowered)]
                nodes += children if offsets[k] > 0 else children[::-1]  # the nearer one is taken first
        while nodes and nodes[-1][0] >= cutoff:
            nodes.pop()
        if not nodes:
            return best
    return None
