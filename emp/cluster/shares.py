"""Benders subproblems on a cluster.

The compiled blocks and the tree are sent once. After that a pass sends each worker the stage-1 point and the numbers of
its shares, which stay the same, so that it can start from its last bases. A dead worker's shares go to the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from emp.cluster.parcels import Parcel
from emp.cluster.session import Cluster, Job
from emp.solvers.clock import Clock
from reformulations.stochastic.tree import Floats

if TYPE_CHECKING:
    from emp.solvers.benders.pool import T, Task
    from emp.solvers.benders.shares import Share


class ClusterPool:
    def __init__(self, shares: Sequence[Share], cluster: Cluster) -> None:
        cluster.start()
        self.cluster, self.count = cluster, len(shares)
        self.parcel = cluster.share(Parcel.of(list(shares)))

    def map(self, task: Task[T], x: Floats, clock: Clock) -> list[T]:
        workers = self.cluster.workers()[: self.count]
        edges = [self.count * k // len(workers) for k in range(len(workers) + 1)]
        jobs = [
            Job(partial(_evaluate, task, x, range(edges[k], edges[k + 1])), self.parcel, worker, uses_pyomo=False)
            for k, worker in enumerate(workers)
        ]
        parts = list(self.cluster.map(jobs, clock, to_the_end=True))
        for part in parts:
            if isinstance(part, Exception):
                raise part
        return [item for part in parts for item in part]


def _evaluate(task: Task[Any], x: Floats, numbers: range, shares: list[Share], clock: Clock) -> list[Any]:
    return [item for number in numbers for item in task(shares[number], x, clock)]
