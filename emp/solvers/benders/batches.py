"""Subproblems of any kind, on HiGHS.

A batch is the extensive form of a few stage-2 nodes and all that follows them, with x as fixed columns, whose reduced
costs are the slope of the cut. One call solves the whole batch without the GIL, from the basis that it last had.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from emp.solvers import highs as adapter
from emp.solvers.benders.blocks import Block
from emp.solvers.benders.cuts import MOST_FEASIBILITY_CUTS, ROUNDING, Cuts, Stalled, Stopped
from emp.solvers.clock import Clock
from emp.solvers.highs import NO_OPTIMUM, Status
from reformulations.stochastic.forest import Forest
from reformulations.stochastic.matrices import Matrices, by_stage, matrix_size, tile
from reformulations.stochastic.tree import Floats, Indices

BATCH_SIZE = 20_000  # nonzeros, rows and columns
_LONG_SOLVE = 100_000  # the size from which a solve is worth the cost of listening for Ctrl-C
_NUMBERS_PER_ENTRY = 20  # what a HiGHS instance holds
_SETTINGS = {"simplex_dual_edge_weight_strategy": 1}  # Devex, since exact weights are dear to set up for a given basis


@dataclass(eq=False)
class _Batch:
    cluster: int
    start: int
    stop: int
    weight: float  # within its cluster
    scale: float = 1.0  # of its costs
    highs: Any = None
    basis: Any = None


class Batches:
    """One block under the roots of a forest. Cluster c is the roots from `edges[c]` to `edges[c + 1]`."""

    def __init__(self, block: Block, forest: Forest, edges: Indices, budget: int, settings: Mapping[str, Any]) -> None:
        self.block, self.forest, self.settings = block, forest, {**_SETTINGS, **settings}
        self.weights = np.add.reduceat(forest.probability, edges[:-1])
        self.linked = np.arange(len(block.linked), dtype=np.int32)
        size = matrix_size(block.program, forest.tree(0, len(forest)))
        self.batches = []
        for cluster, (first, last) in enumerate(pairwise(edges.tolist())):
            count = min(last - first, 1 + size * (last - first) // (len(forest) * BATCH_SIZE))
            for start, stop in pairwise(first + (last - first) * k // count for k in range(count + 1)):
                weight = forest.probability[start:stop].sum() / self.weights[cluster]
                self.batches.append(_Batch(cluster, start, stop, weight))
        self._is_long = size > _LONG_SOLVE * len(self.batches)
        # As many batches as there is room for keep an instance. The others keep a basis, and take turns in one.
        for batch in self.batches[: budget // (_NUMBERS_PER_ENTRY * size // len(self.batches) + 10_000)]:
            batch.highs = adapter.new_highs(self.settings)
        self._shared = adapter.new_highs(self.settings)
        self._bases: dict[tuple[int, int], Any] = {}  # by shape, a first basis

    def _matrices(self, batch: _Batch, x: Floats, evenly: bool = False) -> Matrices:
        matrices = tile(self.block.program, self.forest.tree(batch.start, batch.stop, evenly))
        matrices.lower[: len(x)] = matrices.upper[: len(x)] = x
        return matrices

    def _solve(self, batch: _Batch, x: Floats, clock: Clock, evenly: bool = False) -> Any:
        """The instance that holds the batch's optimum, or None if it has none."""
        highs = self._shared if batch.highs is None else batch.highs
        if highs is batch.highs and highs.getNumCol():
            highs.changeColsBounds(len(x), self.linked, x, x)
            return highs if self._run(highs, clock) else None
        matrices = self._matrices(batch, x, evenly)
        if _has_crossed_limits(matrices):
            return None
        batch.scale = _lift(matrices.cost)
        adapter.pass_matrices(highs, _padded(replace(matrices, cost=matrices.cost * batch.scale)))
        shape = highs.getNumRow(), highs.getNumCol()
        if (basis := batch.basis or self._bases.get(shape)) is not None:
            highs.setBasis(basis)
        if not self._run(highs, clock):
            return None
        batch.basis = self._bases[shape] = highs.getBasis()
        return highs

    def _run(self, highs: Any, clock: Clock) -> bool:
        for _ in range(2):
            if self._is_long:
                highs.setOptionValue("time_limit", math.inf)
                adapter.run(highs, clock)
            else:
                highs.run()
            if clock.stopped:
                raise Stopped
            if (status := highs.getModelStatus()) == Status.kOptimal or status in NO_OPTIMUM:
                return bool(status == Status.kOptimal)
            highs.clearSolver()
        return False

    def cuts(self, x: Floats, clock: Clock, is_direction: bool = False) -> Cuts:
        """At the point x, or infinitely far along the direction x, where the values are rates of growth."""
        clusters = len(self.weights)
        values, planes = np.zeros(clusters), np.zeros((clusters, 1 + len(x)))
        walls: list[Floats] = []
        for batch in self.batches:
            if len(walls) >= MOST_FEASIBILITY_CUTS:
                value, plane = math.nan, np.full(1 + len(x), math.nan)
            elif not is_direction and (highs := self._solve(batch, x, clock)) is not None:
                value = highs.getObjectiveValue() / batch.scale
                slope = np.array(highs.getSolution().col_dual[: len(x)]) / batch.scale
                plane = np.append(value - slope @ x, slope)
            else:
                value, plane = self._examine(batch, x, clock, is_direction, walls)
            values[batch.cluster] += batch.weight * value
            planes[batch.cluster] += batch.weight * plane
        table = np.reshape(walls, (len(walls), 1 + len(x)))
        return Cuts(self.block.linked, self.weights, values, planes[:, 0], planes[:, 1:], table)

    def _examine(
        self, batch: _Batch, x: Floats, clock: Clock, is_direction: bool, walls: list[Floats]
    ) -> tuple[float, Floats]:
        """The slow and sure way: first the least violation of the rows, and then, if that is 0, the least cost."""
        true, no_cut = self._matrices(batch, x), np.full(1 + len(x), math.nan)
        if _has_crossed_limits(true):
            walls.append(np.append(1.0, np.zeros(len(x))))
            return math.nan, no_cut
        posed = _recession(true, len(x)) if is_direction else true
        highs = adapter.new_highs({**self.settings, "presolve": "off", "primal_feasibility_tolerance": 1e-9})
        adapter.pass_matrices(highs, _padded(replace(posed, cost=np.zeros_like(posed.cost))))
        height, width = len(true.row_lower), highs.getNumCol()
        rows, ones = np.arange(height, dtype=np.int32), np.ones(height)
        for sign in (1, -1):
            highs.addCols(height, ones, 0 * ones, math.inf * ones, height, rows, rows, sign * ones)
        if not self._run(highs, clock):
            raise Stalled("HiGHS cannot tell whether a subproblem is feasible")
        found = highs.getSolution()
        excess = np.reshape(found.col_value[width:], (2, height)).sum(axis=0)
        tolerance = self.settings["primal_feasibility_tolerance"]
        noise = _noise(true, np.array(found.col_value[: len(true.cost)]))
        if excess.max(initial=0) > (1e-9 if is_direction else tolerance / 2 + noise):
            roots, duals = self._roots_of_rows(batch), np.array(found.row_dual)
            by_root = np.bincount(roots, excess)
            worst = [root for root in np.argsort(-by_root, kind="stable")[:3] if by_root[root] > 1e-9]
            walls += [_dual_plane(true, 0 * true.cost, duals * (roots == root), len(x), ROUNDING) for root in worst]
            return math.nan, no_cut
        scale = _lift(true.cost)
        strict: dict[str, Any] = {"presolve": "off"}
        for changes in [strict] if is_direction else [strict, _loose(noise)]:
            highs = adapter.new_highs({**self.settings, **changes})
            adapter.pass_matrices(highs, _padded(replace(posed, cost=true.cost * scale)))
            if self._run(highs, clock):
                duals = np.array(highs.getSolution().row_dual) / scale
                return highs.getObjectiveValue() / scale, _dual_plane(true, true.cost, duals, len(x))
        if self._falls_for_ever(true, clock):
            return -math.inf, no_cut
        raise Stalled("HiGHS finds no optimum for a subproblem that has one")

    def _falls_for_ever(self, matrices: Matrices, clock: Clock) -> bool:
        cone = _recession(matrices, 0)
        cone = replace(cone, cost=cone.cost * _lift(cone.cost))
        cone.lower, cone.upper = np.maximum(cone.lower, -1), np.minimum(cone.upper, 1)
        highs = adapter.new_highs(adapter.TIGHT)
        adapter.pass_matrices(highs, _padded(cone))
        return self._run(highs, clock) and highs.getObjectiveValue() < -1e-8

    def _roots_of_rows(self, batch: _Batch) -> Indices:
        parts = zip(
            self.forest.roots, self.forest.spans(batch.start, batch.stop), self.block.program.stages, strict=True
        )
        return np.concatenate([np.repeat(roots[span] - batch.start, stage.height) for roots, span, stage in parts])

    def solution(self, x: Floats) -> tuple[list[Floats], list[Floats]]:
        """By later stage, the decisions as [node, column] and the duals as [node, row]."""
        stages, clock = self.block.program.stages, Clock()
        decisions, duals = [], []
        for batch in self.batches:
            # A rare scenario's costs would drown in the tolerances, and leave it with careless decisions.
            probability = self.forest.probability[batch.start : batch.stop]
            if evenly := bool(probability.max() > 100 * probability.min()):
                batch = replace(batch, highs=None)
            if (highs := self._solve(batch, x, clock, evenly)) is None:
                highs = self._solve_loosely(batch, x, evenly)
            tree, found = self.forest.tree(batch.start, batch.stop, evenly), highs.getSolution()
            decisions.append(by_stage(np.array(found.col_value), tree, [stage.width for stage in stages])[1:])
            tables = by_stage(np.array(found.row_dual) / batch.scale, tree, [stage.height for stage in stages])
            duals.append([table / tree.probability(t)[:, None] for t, table in enumerate(tables[1:], start=2)])
        return [*map(np.vstack, zip(*decisions, strict=True))], [*map(np.vstack, zip(*duals, strict=True))]

    def _solve_loosely(self, batch: _Batch, x: Floats, evenly: bool) -> Any:
        """For an x on the very edge of feasibility, where the verdict depends on the basis. The certificate follows."""
        matrices = self._matrices(batch, x, evenly)
        for noise in (0.0, 1e-6, 1e-5, 1e-4, 1e-3):
            highs = adapter.new_highs({**self.settings, **_loose(noise)})
            adapter.pass_matrices(highs, _padded(replace(matrices, cost=matrices.cost * batch.scale)))
            if self._run(highs, Clock()):
                return highs
        raise Stalled("HiGHS finds no optimum for a subproblem that had one")


def _loose(noise: float) -> dict[str, Any]:
    """Settings for the primal simplex method, as a last resort."""
    return {"presolve": "off", "primal_feasibility_tolerance": 5e-7 + 2 * noise, "simplex_strategy": 4}


def _noise(matrices: Matrices, z: Floats) -> float:
    """By how much rounding alone can make a row fail at z."""
    return 1e-14 * float(np.abs(matrices.entries * z[matrices.columns]).max(initial=0))


def _lift(cost: Floats) -> float:
    """A power of 2 that brings a typical cost, which probabilities have made small, up to about 1."""
    sizes = np.sort(np.abs(cost[cost != 0])) if cost.any() else np.ones(1)
    return float(2.0 ** np.clip(np.floor(-np.log2(max(sizes[len(sizes) // 4], sizes[-1] / 1e6))), 0, 200))


def _has_crossed_limits(matrices: Matrices) -> bool:
    pairs = (matrices.lower, matrices.upper), (matrices.row_lower, matrices.row_upper)
    return any(((low > high + 1e-9) | (low == math.inf) | (high == -math.inf)).any() for low, high in pairs)


def _padded(matrices: Matrices) -> Matrices:
    """With at least one column, without which HiGHS does not look at the rows."""
    if len(matrices.cost):
        return matrices
    return replace(matrices, cost=np.zeros(1), lower=np.zeros(1), upper=np.zeros(1), integer=np.zeros(1, dtype=bool))


def _recession(matrices: Matrices, kept: int) -> Matrices:
    """With every finite limit at 0, but for those of the first so many columns."""
    limits = {name: getattr(matrices, name) for name in ("lower", "upper", "row_lower", "row_upper")}
    zeroed: dict[str, Any] = {name: np.where(np.abs(limit) < 1e20, 0.0, limit) for name, limit in limits.items()}
    zeroed["lower"][:kept] = zeroed["upper"][:kept] = matrices.lower[:kept]
    return replace(matrices, **zeroed)


def _dual_plane(matrices: Matrices, cost: Floats, duals: Floats, linked: int, easing: float = 0.0) -> Floats:
    """The dual objective at these row duals, as a constant (less `easing` of each term) and the coefficients of x."""
    by_entry = np.repeat(duals, np.diff(matrices.starts)) * matrices.entries
    reduced = cost - np.bincount(matrices.columns, by_entry, len(cost))
    constant = _priced(duals, matrices.row_lower, matrices.row_upper, easing)
    constant += _priced(reduced[linked:], matrices.lower[linked:], matrices.upper[linked:], easing)
    return np.append(constant, reduced[:linked])


def _priced(prices: Floats, lower: Floats, upper: Floats, easing: float) -> float:
    # The prices are dual feasible, so one that points to an infinite limit is rounding error.
    limits = np.where(prices > 0, lower, upper)
    terms = prices * np.where(np.abs(limits) < 1e20, limits, 0.0)
    return float(terms.sum() - easing * np.abs(terms).sum())
