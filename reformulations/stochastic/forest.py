"""Some of a tree's stage-2 nodes, each with all that follows it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reformulations.stochastic.tree import Factor, Floats, Indices, Level, ScenarioTree


@dataclass(frozen=True, eq=False)
class Forest:
    """Lists are by stage, from stage 1. Each stage's nodes are sorted by root, so a run of roots is a slice of all."""

    nodes: list[Indices]  # the numbers that they have in the whole tree
    roots: list[Indices]  # the stage-2 node above each, counted within the forest
    levels: list[Level]
    names: Sequence[str]

    @classmethod
    def of(cls, tree: ScenarioTree, chosen: range | Indices) -> Forest:
        top = np.arange(chosen.start, chosen.stop, chosen.step) if isinstance(chosen, range) else chosen
        origin = np.zeros(1, dtype=np.int64)
        nodes, roots, parents = [origin, top], [origin, np.arange(len(top))], [origin, np.zeros_like(top)]
        for t in range(3, tree.stages + 1):
            place = np.full(tree.size(t - 1), -1)
            place[nodes[-1]] = np.arange(len(nodes[-1]))
            parent = place[tree.ancestors(t, t - 1)]
            held = np.flatnonzero(parent >= 0)
            nodes.append(held[np.argsort(parent[held], kind="stable")])
            parents.append(parent[nodes[-1]])
            roots.append(roots[-1][parents[-1]])
        levels = []
        for t, (held, parent) in enumerate(zip(nodes, parents, strict=True), start=1):
            elements = tuple(element for element in tree.elements if tree.stage_of(element) == t)
            values = np.empty((len(elements), len(held)))
            for k, element in enumerate(elements):
                values[k] = tree.values(element, t)[held]
            levels.append(Level(parent, tree.probability(t)[held], elements, values.T))
        return cls(nodes, roots, levels, tree.names)

    def __len__(self) -> int:
        return len(self.nodes[1])

    @property
    def probability(self) -> Floats:
        return self.levels[1].probability

    def spans(self, start: int, stop: int) -> list[slice]:
        """In each stage, the nodes under these roots."""
        return [slice(0, 1), *(slice(*np.searchsorted(roots, [start, stop])) for roots in self.roots[1:])]

    def tree(self, start: int, stop: int, evenly: bool = False) -> ScenarioTree:
        """The tree of these roots, given that one of them happens; or with all of them equally likely."""
        spans, levels = self.spans(start, stop), {1: self.levels[0]}
        total = self.probability[start:stop].sum()
        for t in range(2, len(self.levels) + 1):
            level, span = self.levels[t - 1], spans[t - 1]
            given = self.probability[self.roots[t - 1][span]] * (stop - start) if evenly else total
            parent = level.parent[span] - spans[t - 2].start
            levels[t] = Level(parent, level.probability[span] / given, level.elements, level.values[span])
        return ScenarioTree(len(self.levels), [Factor(levels)], self.names)
