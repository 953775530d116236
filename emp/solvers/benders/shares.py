"""The subproblems, cut into shares that can be evaluated anywhere.

The cut depends on the problem alone, never on the number of workers, so the answer does not either.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from emp.solvers.benders.bases import Unsuited
from emp.solvers.benders.batches import BATCH_SIZE, Batches
from emp.solvers.benders.blocks import Block
from emp.solvers.benders.bunching import Bunches, suits_bunching
from emp.solvers.benders.cuts import Cuts
from emp.solvers.clock import Clock
from reformulations.stochastic.forest import Forest
from reformulations.stochastic.matrices import matrix_size
from reformulations.stochastic.tree import Floats, Indices, ScenarioTree

MAX_SHARES = 16
_MOST_CLUSTERS = 400
_MOST_INTEGER_CLUSTERS = 8  # every node of the branching pays for every cut
_HIGHS_SECONDS = 1e-7  # for each nonzero, row and column, from a good basis
MEMORY = 60_000_000  # numbers that all shares together may hold in bases and HiGHS instances
_SHARE_WORK = 0.004  # seconds a pass, below which a thread costs more than it saves


@dataclass(frozen=True, eq=False)
class Part:
    """One block's optimum under a share's nodes. Lists are by stage from 2."""

    block: int
    nodes: list[Indices]
    decisions: list[Floats]  # [node, column of the block]
    duals: list[Floats]  # [node, row of the block], per unit of probability


@dataclass(eq=False)
class Share:
    """Some stage-2 nodes. It remembers bases between calls, so keep it in one place; a pickled copy starts afresh."""

    blocks: Sequence[Block]
    tree: ScenarioTree
    nodes: range | Indices
    clusters: int
    budget: int  # numbers that it may hold
    settings: Mapping[str, Any]  # for HiGHS
    _forest: Forest | None = None
    _solvers: dict[int, Bunches | Batches] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_forest": None, "_solvers": {}}

    def cuts(self, x: Floats, clock: Clock) -> list[Cuts]:
        """By block. Raises Stopped once the clock has."""
        return [self._ask(k, "cuts", x[block.linked], clock) for k, block in enumerate(self.blocks)]

    def cuts_along(self, direction: Floats, clock: Clock) -> list[Cuts]:
        """By block, the cuts that are tight infinitely far along a direction. Their values are rates of growth."""
        return [self._batches(block, 0).cuts(direction[block.linked], clock, True) for block in self.blocks]

    def solution(self, x: Floats, clock: Clock) -> list[Part]:
        """By block, at a feasible x. It ignores the clock, or a stopped run would have no point."""
        found = [self._ask(k, "solution", x[block.linked]) for k, block in enumerate(self.blocks)]
        return [Part(k, self.forest.nodes[1:], *tables) for k, tables in enumerate(found)]

    @property
    def forest(self) -> Forest:
        if self._forest is None:
            self._forest = Forest.of(self.tree, self.nodes)
        return self._forest

    @property
    def _edges(self) -> Indices:
        return np.arange(self.clusters + 1) * len(self.nodes) // self.clusters

    def _batches(self, block: Block, budget: int) -> Batches:
        return Batches(block, self.forest, self._edges, budget, self.settings)

    def _ask(self, k: int, question: str, *arguments: Any) -> Any:
        block = self.blocks[k]
        try:
            if k not in self._solvers:
                if not suits_bunching(block):
                    raise Unsuited
                tolerance = self.settings["primal_feasibility_tolerance"] / 5
                self._solvers[k] = Bunches(block, self.forest, self._edges, self._budget_of(block), tolerance)
            return getattr(self._solvers[k], question)(*arguments)
        except Unsuited:
            self._solvers[k] = self._batches(block, self._budget_of(block))
        return getattr(self._solvers[k], question)(*arguments)

    def _budget_of(self, block: Block) -> int:
        return self.budget * block.size // sum(other.size for other in self.blocks)


def pass_seconds(blocks: Sequence[Block], tree: ScenarioTree) -> float:
    """A guess, from the shape alone, at the time that one pass over all subproblems takes."""
    seconds = 1e-6
    for block in blocks:
        stage = block.program.stages[1]
        if suits_bunching(block):
            seconds += 1e-9 * tree.size(2) * (30 + 2 * len(stage.entries) + 5 * stage.height**2)
        else:
            seconds += _HIGHS_SECONDS * matrix_size(block.program, tree)
    return seconds


def cut_into_shares(
    blocks: Sequence[Block],
    tree: ScenarioTree,
    nodes: range | Indices,
    settings: Mapping[str, Any],
    has_integers: bool = False,
) -> list[Share]:
    seconds = pass_seconds(blocks, tree) * len(nodes) / tree.size(2)
    count = 1
    while 2 * count <= min(MAX_SHARES, len(nodes) // 4) and seconds >= _SHARE_WORK * len(blocks) * count**3:
        count *= 2
    clusters = _cluster_count(blocks, seconds, has_integers)
    edges = [len(nodes) * k // count for k in range(count + 1)]
    return [
        Share(blocks, tree, nodes[start:stop], min(stop - start, -(-clusters // count)), MEMORY // count, settings)
        for start, stop in pairwise(edges)
    ]


def _cluster_count(blocks: Sequence[Block], seconds: float, has_integers: bool) -> int:
    """More clusters mean fewer passes and a slower master, so there are as many as keep the two in balance."""
    count = (seconds + 0.002) * 2e5 / sum(len(block.linked) + 5 for block in blocks)
    if not all(map(suits_bunching, blocks)):  # a batch lies within a cluster, and small ones are slow
        count = min(count, max(32, seconds / _HIGHS_SECONDS / BATCH_SIZE))
    return int(np.clip(count, 1, _MOST_INTEGER_CLUSTERS if has_integers else _MOST_CLUSTERS))
