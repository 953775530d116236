"""The master problem.

    minimise  c . x + sum over k of p_k t_k    subject to stage 1's rows,  t_k >= each cut of k,  each feasibility cut,

where k runs over the clusters of each block. Until k has a cut, t_k is held at 0 and the optimum bounds nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np

from emp.options import Options
from emp.solvers import highs as adapter
from emp.solvers.benders.cuts import Cuts, Stalled, Stopped
from emp.solvers.clock import Clock
from emp.solvers.highs import NO_OPTIMUM, Status
from reformulations.stochastic.matrices import Matrices
from reformulations.stochastic.tree import Floats, Indices

_IDLE_SOLVES = 12  # after so many without being tight, a cut may go
_LONG_SOLVE = 2_000  # the columns from which a solve is worth the cost of listening for Ctrl-C
_LOOSE = dict.fromkeys(adapter.TIGHT, 1e-7)
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"simplex_strategy": 4},  # primal
    {"presolve": "on", **_LOOSE},
    {"solver": "ipm", **_LOOSE},
)


@dataclass(frozen=True, eq=False)
class Trial:
    x: Floats
    value: float = -math.inf  # that the cuts predict
    estimates: Floats | None = None  # t
    bound: float = -math.inf  # on the whole problem
    duals: Floats | None = None  # of stage 1's rows


class Master:
    def __init__(self, first: Matrices, options: Options, clock: Clock) -> None:
        self.first, self.clock = adapter.with_integral_bounds(first), clock
        self.width, self.height = len(first.cost), len(first.row_lower)
        self.columns = np.arange(self.width, dtype=np.int32)
        self.is_integer = False
        self.highs = adapter.new_highs({**adapter.TIGHT, "presolve": "off", **options.options})
        adapter.pass_matrices(self.highs, replace(self.first, integer=np.zeros_like(first.integer)))
        self.highs.addVar(0.0, 0.0)  # HiGHS does not look at the rows of a model with no column
        self._scale = 1.0  # of all costs and cuts, to suit HiGHS's absolute tolerances
        self._weights: Floats = np.zeros(0)
        self._has_cut = np.zeros(0, dtype=bool)
        self._idle: Floats = np.zeros(0)  # by cut; -inf for a feasibility cut, which stays
        self._solves_to_keep = _IDLE_SOLVES
        self._wall_factors: Floats = np.zeros(0)  # by feasibility cut, how it was scaled

    @property
    def is_complete(self) -> bool:
        return bool(len(self._has_cut) and self._has_cut.all())

    def add(self, found: Sequence[Cuts], trial: Trial | None = None) -> int:
        """Add the cuts that the trial violates, or all of them, and return how many that is."""
        if not len(self._weights):
            self._add_estimates(found)
        before, start = len(self._idle), 0
        for cuts in found:
            pieces = np.arange(start, start := start + len(cuts.weights))
            wanted = np.isfinite(cuts.intercepts)
            if trial is not None and trial.estimates is not None:
                heights = cuts.intercepts + cuts.slopes @ trial.x[cuts.linked]
                wanted &= ~self._has_cut[pieces] | (heights - trial.estimates[pieces] > 1e-11 * np.abs(heights))
            if wanted.any():
                self._add_optimality_cuts(cuts, pieces[wanted], wanted)
            if len(cuts.walls):
                # A row is only ever scaled up, so that it holds at least as closely as the subproblem needs.
                sizes = np.abs(cuts.walls[:, 1:]).max(axis=1, initial=0, keepdims=True)
                factors = 1 / np.clip(sizes, 1e-4, 1)
                walls, self._wall_factors = cuts.walls * factors, np.append(self._wall_factors, factors)
                self._add_rows(walls[:, 0], np.tile(cuts.linked, (len(walls), 1)), -walls[:, 1:], -math.inf)
        return len(self._idle) - before

    def _add_estimates(self, found: Sequence[Cuts]) -> None:
        weights = self._weights = np.concatenate([cuts.weights for cuts in found])
        self._has_cut = np.zeros(len(weights), dtype=bool)
        self._scale = _scale_for(self.first.cost, np.concatenate([cuts.slopes.ravel() for cuts in found]))
        self.highs.addVars(len(weights), np.zeros(len(weights)), np.zeros(len(weights)))
        self._set_costs(self._scale)

    def _set_costs(self, factor: float) -> None:
        costs = np.concatenate([factor * self.first.cost, [0.0], factor / self._scale * self._weights])
        self.highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        self.highs.changeObjectiveOffset(factor * self.first.offset)

    def _add_optimality_cuts(self, cuts: Cuts, pieces: Indices, wanted: Indices) -> None:
        columns = np.column_stack([np.tile(cuts.linked, (len(pieces), 1)), self.width + 1 + pieces])
        entries = np.column_stack([-self._scale * cuts.slopes[wanted], np.ones(len(pieces))])
        self._add_rows(self._scale * cuts.intercepts[wanted], columns, entries, 0)
        if len(freed := (self.width + 1 + pieces[~self._has_cut[pieces]]).astype(np.int32)):
            self.highs.changeColsBounds(
                len(freed), freed, np.full(len(freed), -math.inf), np.full(len(freed), math.inf)
            )
            self._has_cut[pieces] = True

    def _add_rows(self, lower: Floats, columns: Indices, entries: Floats, idle: float) -> None:
        kept = np.abs(entries) > 1e-12
        starts = np.append(0, np.cumsum(kept.sum(axis=1))[:-1]).astype(np.int32)
        upper, indices = np.full(len(lower), math.inf), columns[kept].astype(np.int32)
        status = self.highs.addRows(len(lower), lower, upper, len(indices), starts, indices, entries[kept])
        if status == highspy.HighsStatus.kError:
            raise Stalled("a cut has numbers too large for HiGHS")
        self._idle = np.append(self._idle, np.full(len(lower), idle))

    def prune(self) -> None:
        """Drop cuts that have long been slack. They are kept ever longer, so that none comes and goes for ever."""
        old = np.flatnonzero(self._idle > self._solves_to_keep)
        if len(old) > max(50, len(self._idle) // 4):
            self.highs.deleteRows(len(old), (self.height + old).astype(np.int32))
            self._idle = np.delete(self._idle, old)
            self._solves_to_keep += 1

    def solve(self, box: tuple[Floats, Floats] | None = None, clock: Clock | None = None) -> Trial | None:
        """The optimum, within a box if one is given, or None if there is none."""
        first = self.first
        lower, upper = first.lower, first.upper
        if box is not None:
            lower, upper = np.maximum(lower, box[0]), np.minimum(upper, box[1])
        self.highs.changeColsBounds(self.width, self.columns, lower, upper)
        if not self._run(self.highs, clock or self.clock):
            return None
        found, value = self.highs.getSolution(), self.highs.getObjectiveValue() / self._scale
        z = np.array(found.col_value)
        x, estimates = np.clip(z[: self.width], lower, upper), z[self.width + 1 :] / self._scale
        if self.is_integer:
            bound = self.highs.getInfo().mip_dual_bound / self._scale if self.is_complete else -math.inf
            return Trial(np.where(first.integer, np.round(x), x), value, estimates, bound)
        duals, reduced = np.array(found.row_dual), np.array(found.col_dual[: self.width]) / self._scale
        self._idle = np.where(duals[self.height :] != 0, np.minimum(self._idle, 0), self._idle + 1)
        held = ((reduced > 0) & (lower > first.lower)) | ((reduced < 0) & (upper < first.upper))
        bound = value if self.is_complete and not held.any() else -math.inf
        return Trial(x, value, estimates, bound, duals[: self.height] / self._scale)

    def _run(self, highs: Any, clock: Clock) -> bool:
        """Whether there is an optimum. Trouble, and a warm start's word for infeasibility, get a second opinion."""
        status = self._status(highs, clock)
        for changes in () if status in (Status.kOptimal, Status.kUnbounded) else _RETRIES:
            usual = {name: highs.getOptionValue(name)[1] for name in changes}
            for name, value in changes.items():
                highs.setOptionValue(name, value)
            highs.clearSolver()
            status = self._status(highs, clock)
            for name, value in usual.items():
                highs.setOptionValue(name, value)
            if status == Status.kOptimal or status in NO_OPTIMUM:
                break
        if status != Status.kOptimal and status not in NO_OPTIMUM:
            raise Stalled(f"HiGHS stopped on the master problem: {highs.modelStatusToString(status)}")
        return bool(status == Status.kOptimal)

    def _status(self, highs: Any, clock: Clock) -> Any:
        if self.is_integer or self.width > _LONG_SOLVE:
            adapter.run(highs, clock)
        else:
            highs.run()
        status = highs.getModelStatus()
        if status != Status.kOptimal and clock.stopped:
            raise Stopped
        return status

    def any_point(self) -> Floats | None:
        """One that meets stage 1's rows and the feasibility cuts, if there is one."""
        self._set_costs(0.0)
        try:
            trial = self.solve()
        finally:
            self._set_costs(self._scale)
        return None if trial is None else trial.x

    def is_nearly_feasible(self) -> bool:
        """Whether there is a point once the rows are eased by what tolerances and rounding may have cost them."""
        eased, factors = self.highs.getLp(), np.ones(self.height + len(self._idle))
        factors[self.height :][self._idle == -math.inf] = self._wall_factors
        for name, sign in (("row_lower_", -1), ("row_upper_", 1)):
            limits = np.array(getattr(eased, name))
            setattr(eased, name, limits + sign * (1e-7 * factors + 1e-12 * np.abs(limits)))
        eased.col_cost_ = np.zeros(eased.num_col_)
        highs = adapter.new_highs({"presolve": "off", "mip_feasibility_tolerance": 1e-9})
        highs.passModel(eased)
        return self._run(highs, self.clock)

    def steepest_ray(self) -> Floats | None:
        """A direction in which the master falls for ever, if there is one."""
        self.highs.changeColsBounds(self.width, self.columns, self.first.lower, self.first.upper)
        cone = self.highs.getLp()
        for name in ("col_lower_", "col_upper_", "row_lower_", "row_upper_"):
            limits = np.array(getattr(cone, name))
            limits[np.isfinite(limits)] = 0.0
            if name.startswith("col"):
                limits[: self.width] = np.clip(limits[: self.width], -1, 1)
            setattr(cone, name, limits)
        cone.offset_ = 0.0
        highs = adapter.new_highs(adapter.TIGHT)
        highs.passModel(cone)
        if not self._run(highs, self.clock) or highs.getObjectiveValue() > -1e-10:
            return None
        return np.array(highs.getSolution().col_value[: self.width])

    def require_integers(self, gap: float) -> None:
        """From now on, solve with the integers, to within this gap."""
        if not self.is_integer:
            self.highs.changeColsIntegrality(self.width, self.columns, self.first.integer.astype(np.uint8))
            self.highs.setOptionValue("presolve", "choose")
            self.is_integer = True
        self.highs.setOptionValue("mip_rel_gap", gap)
        self.highs.setOptionValue("mip_abs_gap", min(gap, 1e-7))


def _scale_for(cost: Floats, slopes: Floats) -> float:
    """A power of 2 that brings the smaller of a typical cost and a typical slope to between 1 and 100."""
    sizes = [np.sort(part[part > 0]) for part in (np.abs(cost), np.abs(slopes))]
    if not (sizes := [part for part in sizes if len(part)]):
        return 1.0
    typical, steepest = min(part[len(part) // 2] for part in sizes), max(part[-1] for part in sizes)
    wanted = min(1.0, 100 / typical) if typical >= 1 else max(1.0, min(1 / typical, 1e4 / steepest))
    return float(2.0 ** np.clip(round(math.log2(wanted)), -40, 40))
