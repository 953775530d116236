"""The L-shaped iteration, stabilised by a trust region.

The bound comes only from the master without the box. While that is unbounded, the box keeps the trials finite. If it
stays so, its ray d is put to the subproblems with every finite limit set to 0. Either c . d plus their rates of growth
is negative, which with one feasible point proves the problem unbounded, or their duals give cuts that remove the ray.

With integers in stage 1, the relaxation is solved first, since its cuts are valid and far cheaper to find.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from emp.solvers.benders.branching import whole_points
from emp.solvers.benders.cuts import Cuts, Stalled, Stopped
from emp.solvers.benders.master import Master, Trial
from emp.solvers.benders.pool import Pool
from emp.solvers.benders.region import Region
from emp.solvers.benders.shares import Share
from emp.solvers.clock import Clock
from emp.solvers.outcome import within_gap
from reformulations.stochastic.tree import Floats

_GRACE = 2.0  # seconds for a last bound, and for a last try at a point, once the time is up
_ROUGH_GAP = 0.05
_MOST_RAYS = 1_000
_MOST_FUTILE = 5  # passes in a row that bring neither a cut nor a better point
_MOST_FLAT = 500  # passes in a row that move neither bound


class _Verdict(Exception):
    """The problem is proved infeasible or unbounded."""


class Search:
    """After `run`, `x` is the best point, if any, at cost `value`. The pool's scenarios have probability `mass`."""

    def __init__(self, master: Master, pool: Pool, clock: Clock, report: Callable[[Search], None], mass: float = 1.0):
        self.master, self.pool, self.clock, self.report, self.mass = master, pool, clock, report, mass
        self.x: Floats | None = None
        self.value, self.bound = math.inf, -math.inf
        self.duals: Floats | None = None
        self.passes = 0
        self.is_relaxed = False  # whether `x` may break integrality
        self.message = ""  # why it ended early
        self._futile = self._flat = 0

    def run(self, start: Floats | None, fraction: float, gap: float, integers: bool = True, spare: int = 0) -> str:
        """Search from a point that meets stage 1's rows, in a box of about this fraction of it. Returns the status.

        Once the gap is closed, up to `spare` more passes look for the exact optimum, which is often that near.
        """
        self.is_relaxed = integers = integers and bool(self.master.first.integer.any())
        try:
            try:
                first, trial = self.master.first, Trial(self._any_point() if start is None else start)
                region = Region(trial.x, first.lower, first.upper, fraction)
                self._descend(trial, region, max(gap, 1e-4) if integers else gap)
            except _Verdict as verdict:
                if integers and verdict.args[0] == "unbounded":
                    self._find_integer_point()
                raise
            if integers:
                self._branch(gap)
            elif spare and not self._is_closed(0):
                self._descend(self._next_trial(region, 0), region, 0, self.passes + spare)
        except _Verdict as verdict:
            self.x, self.bound = None, -math.inf
            return str(verdict.args[0])
        except Stopped:
            self.message = self.clock.reason
            self._last_bound()
        except Stalled as stall:
            self.message = f"the decomposition stalled: {stall}"
            self._last_bound()
        if self.is_relaxed or self.x is None:
            self._drop_relaxed_point()
            return "unsolved"
        return "optimal" if within_gap(self.value, self.bound, gap) else "feasible"

    def salvage(self, start: Floats | None) -> bool:
        """After a stop with no point, look for one for a moment: at the start, or else where the master points."""
        self.clock = self.master.clock = Clock(_GRACE)
        with suppress(Stopped, Stalled, _Verdict):
            if start is not None and not self.passes:
                self.is_relaxed = bool(self.master.first.integer.any())
                self._evaluate(Trial(start))
                self._last_bound()
            if self.master.first.integer.any():
                self._drop_relaxed_point()
                self.master.require_integers(_ROUGH_GAP)
            while self.x is None and self._futile < _MOST_FUTILE:
                self._note_bound(trial := self.master.solve())
                self._evaluate(trial or Trial(self._any_point()))
        if self.is_relaxed:
            self._drop_relaxed_point()
        return self.x is not None

    def _last_bound(self) -> None:
        if self.master.is_complete and not self.master.is_integer:
            try:
                self._note_bound(self.master.solve(clock=Clock(_GRACE)))
            except (Stopped, Stalled):
                return

    def _tolerance(self, gap: float) -> float:
        return max(gap, 1e-10) * max(abs(self.value), 1e-3)

    def _is_closed(self, gap: float) -> bool:
        return self.x is not None and self.value - self.bound <= self._tolerance(gap)

    def _note_bound(self, trial: Trial | None) -> None:
        if trial is not None and trial.bound > self.bound:
            self.bound, self.duals, self._flat = trial.bound, trial.duals, 0

    def _raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def _weighted(self, found: Sequence[Cuts]) -> list[Cuts]:
        return [cuts if self.mass == 1 else replace(cuts, weights=cuts.weights / self.mass) for cuts in found]

    def _evaluate(self, trial: Trial) -> float:
        """One pass over the subproblems. Returns the trial's true cost, which is infinite if it is infeasible."""
        if self.clock.stopped:
            raise Stopped
        found, first = self._weighted(self.pool.map(Share.cuts, trial.x, self.clock)), self.master.first
        self.passes += 1
        value = first.offset + float(first.cost @ trial.x) + _total(found)
        if value == -math.inf:
            raise _Verdict("unbounded")
        self._futile = 0 if self.master.add(found, trial) else self._futile + 1
        self._flat += 1
        if value < self.value:
            self.x, self.value, self._futile, self._flat = trial.x, value, 0, 0
        return value

    def _go_on(self) -> None:
        self.report(self)
        if self._futile >= _MOST_FUTILE or self._flat >= _MOST_FLAT + 10 * self.master.width:
            raise Stalled("its cuts no longer close the gap")

    def _any_point(self) -> Floats:
        if (x := self.master.any_point()) is not None:
            return x
        if self.x is not None or self.master.is_nearly_feasible():
            raise Stalled("the problem is too near the edge of feasibility for its cuts; use --method extensive")
        raise _Verdict("infeasible")

    def _descend(self, trial: Trial | None, region: Region, gap: float, last_pass: float = math.inf) -> None:
        while trial is not None and self.passes < last_pass:
            before, value = self.value, self._evaluate(trial)
            if before < math.inf and value < math.inf:
                region.judge(trial.x, before - value, max(before - trial.value, 1e-300))
            elif value < math.inf:
                region.centre = trial.x
            self.master.prune()
            last, trial = trial, self._next_trial(region, gap)
            if trial is not None and np.array_equal(trial.x, last.x):
                self._futile = max(self._futile, self._flat)
            self._go_on()

    def _next_trial(self, region: Region, gap: float) -> Trial | None:
        """The master's optimum in the box, widened until it promises enough. None once the gap is closed."""
        for _ in range(200):
            trial = self.master.solve(region.box)
            if trial is None:
                region.include(self._any_point())
                continue
            self._note_bound(trial)
            if self.x is None:
                return trial
            is_small = self.value - trial.value <= self._tolerance(gap) / 2
            if trial.bound == -math.inf and (is_small or region.has_run_away or self.passes % 10 == 0):
                free = self.master.solve()
                if free is None and (is_small or region.has_run_away or self.passes % 100 == 0):
                    self._remove_rays()
                    self._note_bound(self.master.solve())
                    trial = self.master.solve(region.box) or trial
                self._note_bound(free)
            if self._is_closed(gap):
                return None
            if not is_small:
                return trial
            region.widen()
        raise Stalled("the master problem has no optimum that HiGHS can find")

    def _remove_rays(self) -> None:
        cost = self.master.first.cost
        for _ in range(_MOST_RAYS):
            if (ray := self.master.steepest_ray()) is None:
                return
            found = self._weighted(self.pool.map(Share.cuts_along, ray, self.clock))
            size = float(np.abs(cost) @ np.abs(ray)) + sum(float(cuts.weights @ np.abs(cuts.values)) for cuts in found)
            if float(cost @ ray) + _total(found) < -1e-9 * size - 1e-12:
                raise _Verdict("unbounded")
            self.master.add(found)
        raise Stalled("the master problem stays unbounded")

    def _drop_relaxed_point(self) -> None:
        self.x, self.value, self.is_relaxed, self._futile, self._flat = None, math.inf, False, 0, 0

    def _find_integer_point(self) -> None:
        """With rational data, a problem whose relaxation is unbounded is so too, if it is feasible at all."""
        self._drop_relaxed_point()
        self.master.require_integers(0.0)
        while self._evaluate(Trial(self._any_point())) == math.inf:
            self._go_on()

    def _branch(self, gap: float) -> None:
        self._remove_rays()
        self._drop_relaxed_point()
        for trial in chain(whole_points(self.master, self._raise_bound), self._points_by_highs(gap)):
            if trial is None:
                if self.x is None:
                    self.master.require_integers(0.0)
                    self._any_point()
                raise Stalled("the master problem has no optimum that HiGHS can find")
            self._note_bound(trial)
            if not self._is_closed(gap):
                self._evaluate(trial)
            if self._is_closed(gap):
                self.report(self)
                return
            self._go_on()

    def _points_by_highs(self, gap: float) -> Iterator[Trial | None]:
        allowed = 1e-2  # an early master need not be solved to the end
        while True:
            if self.x is not None:
                allowed = min(allowed, (self.value - self.bound) / max(abs(self.value), 1e-3) / 4)
            allowed /= 1000**self._futile
            self.master.require_integers(max(allowed, gap / 4))
            yield self.master.solve()


def _total(found: Sequence[Cuts]) -> float:
    if any(len(cuts.walls) for cuts in found):
        return math.inf
    return sum(float(cuts.weights @ cuts.values) for cuts in found)
