"""A way to solve a core, chosen but not yet run, so that `--explain` can show it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from emp.solvers.clock import Clock
from emp.solvers.outcome import Outcome


@dataclass(frozen=True)
class Plan:
    """`run` takes the clock, and whether to use tighter tolerances because an earlier answer failed its check."""

    method: str
    solver: str
    reasons: tuple[str, ...]
    run: Callable[[Clock, bool], Outcome]
