"""Where the shares are evaluated."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Protocol, TypeAlias, TypeVar

from emp.options import Options
from emp.solvers.benders.shares import Share
from emp.solvers.clock import Clock
from reformulations.stochastic.tree import Floats

T = TypeVar("T")
Task: TypeAlias = Callable[[Share, Floats, Clock], list[T]]  # Share.cuts, Share.cuts_along or Share.solution


class Pool(Protocol):
    def map(self, task: Task[T], x: Floats, clock: Clock) -> list[T]:
        """The lists that `task(share, x, clock)` gives, joined in the order of the shares. Its exceptions pass on."""
        ...


class Threads:
    """HiGHS and numpy both release the GIL."""

    def __init__(self, shares: Sequence[Share], executor: ThreadPoolExecutor | None) -> None:
        self.shares, self.executor = shares, executor

    def map(self, task: Task[T], x: Floats, clock: Clock) -> list[T]:
        each = map if self.executor is None else self.executor.map
        return [item for items in each(lambda share: task(share, x, clock), self.shares) for item in items]


@contextmanager
def open_pool(shares: Sequence[Share], options: Options) -> Iterator[Pool]:
    """The one place that chooses a pool."""
    if options.scheduler is not None and len(shares) > 1:
        from emp.cluster.shares import ClusterPool

        yield ClusterPool(shares, options.scheduler)
        return
    count = min(len(shares), options.workers or _cores())
    if count == 1:
        yield Threads(shares, None)
        return
    with ThreadPoolExecutor(count, "emp-benders") as executor:
        yield Threads(shares, executor)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
