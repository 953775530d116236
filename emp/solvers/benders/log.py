"""The history of a run, and its lines of progress."""

from __future__ import annotations

import math

from emp.options import Options
from emp.solvers.benders.cuts import Stalled
from emp.solvers.benders.search import Search
from emp.solvers.clock import Clock


class Log:
    """Keeps the history, and reports about once a second."""

    def __init__(self, sign: int, options: Options, clock: Clock, most_passes: float) -> None:
        self.sign, self.options, self.clock, self.most_passes = sign, options, clock, most_passes
        self.history: list[dict[str, float | None]] = []
        self._told = clock.elapsed

    def record(self, search: Search) -> None:
        value = search.value if search.x is not None and not search.is_relaxed else None
        bound = min(search.bound, math.inf if value is None else value) if math.isfinite(search.bound) else None
        self.history.append(
            {"iteration": len(self.history) + 1, "seconds": self.clock.elapsed, "bound": bound, "objective": value}
        )
        shown = ["none yet" if end is None else f"{self.sign * end:.9g}" for end in (value, bound)]
        gap = "" if value is None or bound is None else f", gap {(value - bound) / max(1.0, abs(value)):.2g}"
        self._tell(f"iteration {len(self.history)}, objective {shown[0]}, bound {shown[1]}{gap}")
        if search.passes >= self.most_passes:
            raise Stalled(f"the gap is still open after {search.passes} passes")

    def of_sample(self, search: Search) -> None:
        self._tell(f"looking for a first point on a sample, iteration {search.passes}")

    def _tell(self, text: str) -> None:
        if self.options.progress and (self.options.verbose or self.clock.elapsed >= self._told + 1):
            self._told = self.clock.elapsed
            self.options.progress(f"benders: {text} ({self._told:.1f} s)")
