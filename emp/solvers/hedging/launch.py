"""The command line under an MPI launcher. This module is cheap to import, and starts MPI only for `--method ph`.

Rank 0 runs the command just as it would alone. The others never read the input, print or write: for `--method ph` they
wait for scenarios to solve, and otherwise they end at once.
"""

from __future__ import annotations

import argparse
import os
import signal
import stat
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO

from emp.arguments import parse_arguments
from emp.errors import EmpError, warning_text

# MPICH, Intel MPI, MS-MPI and Slurm's PMI-2; Open MPI; MVAPICH
_VARIABLES = (
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
)


def place() -> tuple[int, int]:
    """This process's rank and the number of ranks, by the launcher's environment variables."""
    for names in () if is_child_of_a_rank() else _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    return 0, 1


def is_child_of_a_rank() -> bool:
    """Such a process has the launcher's variables, but not the connection that they name. It runs on its own."""
    try:
        return "PMI_FD" in os.environ and not stat.S_ISSOCK(os.fstat(int(os.environ["PMI_FD"])).st_mode)
    except (OSError, ValueError):
        return True


def forget_launcher() -> None:
    for name in [name for name in os.environ if name.startswith("PMI_")]:
        del os.environ[name]


def follow(arguments: Sequence[str] | None) -> int:
    """All that a rank other than 0 does. The launcher's exit status is then that of rank 0."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            parsed = parse_arguments(arguments)
    except SystemExit:
        return 0
    if _needs_ranks(parsed):
        from emp.solvers.hedging.ranks import serve

        try:
            serve()
        except EmpError:  # MPI is not installed, which rank 0 reports
            return 2
    return 0


@contextmanager
def leading(parsed: argparse.Namespace) -> Iterator[None]:
    """Inside, progressive hedging uses the other ranks, if there are any. However it ends, they are released."""
    size = place()[1]
    if size > 1 and _needs_ranks(parsed):
        from emp.solvers.hedging.ranks import commanding

        with commanding(size):
            forget_launcher()  # or a worker process that we start would take itself for this rank
            yield
        return
    if size > 1:
        print(
            warning_text(f"only a solve by --method ph uses the {size} ranks, so rank 0 works alone"), file=sys.stderr
        )
    yield


def _needs_ranks(parsed: argparse.Namespace) -> bool:
    return parsed.method == "ph" and not (parsed.explain or parsed.write or parsed.write_smps)
