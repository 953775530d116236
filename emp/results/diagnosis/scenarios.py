"""A few scenarios of a tree, as a tree of their own, and in words."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from emp.errors import listed
from reformulations.stochastic.tree import Factor, Indices, Level, ScenarioTree

_NODES_AT_RANDOM, _MOST_EXTREMES = 200, 200


def subtree(tree: ScenarioTree, scenarios: Indices) -> ScenarioTree:
    """The paths to these scenarios, whose numbers must be in order."""
    ends, rest = [], np.asarray(scenarios)
    for factor in reversed(tree.factors):
        rest, end = np.divmod(rest, factor.size(tree.stages))
        ends.append(end)
    return _paths(tree, np.column_stack(ends[::-1]))


def suspects(tree: ScenarioTree) -> ScenarioTree:
    """The paths on which an element, or the sum of them all, is least or greatest, and some others.

    They are put together factor by factor, so the tree may be too large to list.
    """
    rng, count = np.random.default_rng(0), max(4, _NODES_AT_RANDOM // tree.stages)
    random = np.column_stack([rng.integers(factor.size(tree.stages), size=count) for factor in tree.factors])
    least, greatest, single = [], [], []
    for number, factor in enumerate(tree.factors):
        nodes = _nodes(factor, np.arange(factor.size(tree.stages)), tree.stages)
        values = np.hstack([level.values[nodes[stage]] for stage, level in factor.levels.items()])
        least.append(values.sum(axis=1).argmin())
        greatest.append(values.sum(axis=1).argmax())
        single += [(number, end) for end in np.unique([values.argmin(axis=0), values.argmax(axis=0)])]
    others = np.tile(random[0], (min(len(single), _MOST_EXTREMES), 1))
    for path, (number, end) in zip(others, single, strict=False):
        path[number] = end
    return _paths(tree, np.unique(np.vstack([least, greatest, others, random]), axis=0))


def _nodes(factor: Factor, ends: Indices, stages: int) -> dict[int, Indices]:
    """By stage, the factor's nodes on the way to each of these last ones."""
    nodes = {}
    for stage in range(stages, 0, -1):
        nodes[stage] = ends
        ends = factor.levels[stage].parent[ends] if stage in factor.levels else ends
    return nodes


def _paths(tree: ScenarioTree, ends: Indices) -> ScenarioTree:
    """`ends[path, factor]` is a last node of that factor. The paths are equally likely, which feasibility ignores."""
    nodes = [_nodes(factor, column, tree.stages) for factor, column in zip(tree.factors, ends.T, strict=True)]
    levels: dict[int, Level] = {}
    above = np.zeros(len(ends), dtype=np.int64)
    for stage in range(1, tree.stages + 1):
        keys = np.column_stack([own[stage] for own in nodes])
        _, first, through = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        known = [
            (f.levels[stage], own[stage][first])
            for f, own in zip(tree.factors, nodes, strict=True)
            if stage in f.levels
        ]
        elements = tuple(element for level, _ in known for element in level.elements)
        values = np.hstack([np.empty((len(first), 0)), *(level.values[at] for level, at in known)])
        levels[stage] = Level(above[first], np.bincount(through.ravel()) / len(ends), elements, values)
        above = through.ravel()
    # Where there are names, one factor alone branches, and the others' ends are 0.
    labels = None if tree.labels is None else [tree.labels[scenario] for scenario in ends.max(axis=1)]
    return ScenarioTree(tree.stages, [Factor(levels, labels)], tree.names)


def _label(tree: ScenarioTree, scenario: int) -> str:
    return str(scenario if tree.labels is None else tree.labels[scenario])


def outcome_text(tree: ScenarioTree, stage: int, node: int, elements: Iterable[int], named: bool) -> str:
    """What is known at a node, of these elements or failing that of any. `named` adds the scenario's own name."""
    known = [element for element in sorted(elements) if tree.stage_of(element) <= stage]
    known = known or [element for element in tree.elements if 1 < tree.stage_of(element) <= stage]
    values = listed((f"{tree.names[element]} = {tree.values(element, stage)[node]:.10g}" for element in known[:50]), 6)
    return f"{values} (scenario {_label(tree, node)})" if named and stage == tree.stages else values
