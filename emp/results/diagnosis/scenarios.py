"""A few scenarios of a tree, as a tree of their own, and in words."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from emp.errors import listed
from reformulations.stochastic.tree import Factor, Indices, Level, ScenarioTree

_AT_RANDOM = 100


def subtree(tree: ScenarioTree, scenarios: Indices) -> ScenarioTree:
    """The paths to these scenarios, whose numbers must be in order."""
    levels: dict[int, Level] = {}
    above = np.zeros(1, dtype=np.int64)
    mass = tree.probability(tree.stages)[scenarios]
    for stage in range(1, tree.stages + 1):
        nodes, through = np.unique(tree.ancestors(tree.stages, stage)[scenarios], return_inverse=True)
        elements = tuple(element for element in tree.elements if tree.stage_of(element) == stage)
        values = np.array([tree.values(element, stage)[nodes] for element in elements]).reshape(-1, len(nodes)).T
        parent = np.searchsorted(above, tree.ancestors(stage, max(stage - 1, 1))[nodes])
        levels[stage], above = Level(parent, np.bincount(through, mass) / mass.sum(), elements, values), nodes
    labels = [_label(tree, int(scenario)) for scenario in scenarios]
    return ScenarioTree(tree.stages, [Factor(levels, labels)], tree.names)


def suspects(tree: ScenarioTree) -> Indices:
    """The scenarios in which an element, or the sum of them all, is least or greatest, and some others."""
    found = list(np.random.default_rng(0).integers(tree.scenarios, size=_AT_RANDOM))
    total = np.zeros(tree.scenarios)
    for element in tree.elements:
        values = tree.values(element, tree.stages)
        total += values
        found += [values.argmin(), values.argmax()]
    return np.unique([*found, total.argmin(), total.argmax()])


def _label(tree: ScenarioTree, scenario: int) -> str:
    return str(scenario if tree.labels is None else tree.labels[scenario])


def outcome_text(tree: ScenarioTree, stage: int, node: int, elements: Iterable[int], named: bool) -> str:
    """What is known at a node, of these elements or failing that of any. `named` adds the scenario's own name."""
    known = [element for element in sorted(elements) if tree.stage_of(element) <= stage]
    known = known or [element for element in tree.elements if 1 < tree.stage_of(element) <= stage]
    values = listed((f"{tree.names[element]} = {tree.values(element, stage)[node]:.10g}" for element in known[:50]), 6)
    return f"{values} (scenario {_label(tree, node)})" if named and stage == tree.stages else values
