"""Small trees made from a large one: the mean-value scenario, and a few of its scenarios on their own."""

from __future__ import annotations

import numpy as np

from reformulations.stochastic.tree import Factor, Floats, Indices, Level, ScenarioTree


def mean_value_tree(tree: ScenarioTree) -> ScenarioTree:
    """One scenario, in which each random element has its mean, in its own stage. The tree is not listed."""
    root = np.zeros(1, dtype=np.int64)
    factors = [
        Factor({t: Level(root, np.ones(1), level.elements, _means(level)) for t, level in factor.levels.items()})
        for factor in tree.factors
    ]
    return ScenarioTree(tree.stages, factors, tree.names)


def _means(level: Level) -> Floats:
    # Measured from the first outcome, so that an element with one value keeps it to the last digit.
    first = level.values[:1]
    return first + level.probability @ (level.values - first)


def scenario_values(tree: ScenarioTree) -> Floats:
    """`values[scenario, k]` of `tree.elements[k]`."""
    return np.column_stack([tree.values(element, tree.stages) for element in tree.elements])


def fan(tree: ScenarioTree, values: Floats, probability: Floats) -> ScenarioTree:
    """The scenarios with these rows of `scenario_values`, given that one of them happens, all learnt at the end."""
    parent: Indices = np.zeros(len(values), dtype=np.int64)
    level = Level(parent, probability / probability.sum(), tuple(tree.elements), values)
    return ScenarioTree(tree.stages, [Factor({tree.stages: level})], tree.names)
