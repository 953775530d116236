"""Running a search on the ranks that the command line was started with, or else in this process alone."""

from __future__ import annotations

import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from emp.errors import EmpError
from emp.solvers.clock import Clock
from emp.solvers.hedging.library import mpi, mpisppy
from emp.solvers.hedging.search import Job, Search
from emp.solvers.hedging.team import Alone, Shared, Team, wait_for

_IDLE_NAP = 0.01  # seconds
_worlds: list[Any] = []  # the communicator whose other ranks wait for jobs, while there is one
_ONE_JOB = threading.Lock()


@contextmanager
def commanding(size: int) -> Iterator[None]:
    world = mpi().COMM_WORLD
    if world.Get_size() != size:
        raise EmpError(
            f"the launcher started {size} ranks, but the MPI library that mpi4py uses sees {world.Get_size()}",
            hint="use the mpiexec of that library; the one that pip installed is beside the Python executable",
        )
    _worlds.append(world)
    try:
        yield
    finally:
        _worlds.clear()
        _order(world, None)


def serve() -> None:
    """Take part in each job that rank 0 sends, until it sends none."""
    world = mpi().COMM_WORLD
    while world.Get_size() > 1 and (order := _order(world, None)) is not None:
        try:
            job, seconds = pickle.loads(order)
        except Exception as error:
            _abort(world, error)
        clock = Clock(seconds)
        with suppress(Exception), clock.catching_interrupts():  # rank 0 has the same exception, and reports it
            _take_part(world, job, clock, None)


def is_commanding() -> bool:
    return bool(_worlds)


def _usable(ranks: int, scenarios: int) -> int:
    """mpi-sppy wants a scenario for each rank, and with some counts of ranks it rounds the last scenario away."""
    return next(n for n in range(min(ranks, scenarios), 0, -1) if int(n * (scenarios / n)) == scenarios)


def run_search(job: Job, clock: Clock, record: Callable[[Search], None]) -> Search:
    if not _worlds or _usable(_worlds[0].Get_size(), job.tree.scenarios) == 1:
        return _searched(job, Team(Alone()), clock, record)
    with _ONE_JOB:
        _order(_worlds[0], pickle.dumps((job, clock.remaining)))
        search = _take_part(_worlds[0], job, clock, record)
    assert search is not None
    return search


def _order(world: Any, order: bytes | None) -> bytes | None:
    wait_for(world.Ibarrier(), _IDLE_NAP)
    received: bytes | None = world.bcast(order)
    return received


def _take_part(world: Any, job: Job, clock: Clock, record: Callable[[Search], None] | None) -> Search | None:
    is_needed = world.Get_rank() < _usable(world.Get_size(), job.tree.scenarios)
    comm = world.Split(0 if is_needed else mpi().UNDEFINED, world.Get_rank())
    if not is_needed:
        return None
    team = Team(Shared(comm))
    try:
        return _searched(job, team, clock, record)
    except BaseException as error:
        if error is not team.failure:  # the others know nothing of it, and would wait for this rank for ever
            _abort(world, error)
        raise
    finally:
        team.comm.Free()


def _abort(world: Any, error: BaseException) -> None:
    reason = f"error: rank {world.Get_rank()} failed, so all are stopped: {type(error).__name__}: {error}"
    print("interrupted" if isinstance(error, KeyboardInterrupt) else reason, file=sys.stderr, flush=True)
    time.sleep(0.1)  # for the launcher to pass that on
    world.Abort(1)


def _searched(job: Job, team: Team, clock: Clock, record: Callable[[Search], None] | None) -> Search:
    team.each(lambda: mpisppy("opt.ph").__name__)
    from emp.solvers.hedging.engine import run_engine

    search = Search(job, team, clock, record)
    run_engine(search)
    return search
