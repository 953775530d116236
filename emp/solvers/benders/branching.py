"""Branch and bound on the master, in one tree that lasts as cuts are added.

HiGHS would start its tree again after each cut, and spend longer at the root than a small tree takes in all. This one
has nothing but best-first search on the linear master, so it gives up when whole points are slow to come.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from emp.solvers.benders.cuts import Stopped
from emp.solvers.benders.master import Master, Trial
from reformulations.stochastic.tree import Floats

NODES_PER_POINT = 300


def whole_points(master: Master, note_bound: Callable[[float], None]) -> Iterator[Trial | None]:
    """Optima of the integer master, each with the cuts that it has by then; None if it is infeasible.

    The master without its integers must be bounded. `note_bound` hears the least value of the open nodes.
    """
    first, order = master.first, itertools.count()
    open_nodes: list[tuple[float, int, Floats, Floats]] = [(-math.inf, 0, first.lower, first.upper)]
    allowed = 3 * NODES_PER_POINT
    while open_nodes and (allowed := allowed - 1) > 0:
        if master.clock.stopped:
            raise Stopped
        floor, _, lower, upper = heapq.heappop(open_nodes)
        note_bound(floor)
        if (trial := master.solve((lower, upper))) is None:
            continue
        boxes = [(lower, upper)]
        fractions = np.abs(trial.x - np.round(trial.x)) * first.integer
        if fractions.max() > 1e-10:
            below, above, j = upper.copy(), lower.copy(), fractions.argmax()
            below[j], above[j] = math.floor(trial.x[j]), math.ceil(trial.x[j])
            boxes = [(lower, below), (above, upper)]
        elif not open_nodes or trial.value <= open_nodes[0][0]:
            allowed += NODES_PER_POINT
            x = np.where(first.integer, np.round(trial.x), trial.x)
            yield Trial(x, trial.value, trial.estimates, trial.value)
        for box in boxes:
            heapq.heappush(open_nodes, (trial.value, -next(order), *box))
    if not open_nodes:
        yield None
