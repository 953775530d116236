"""A cheap, good first point saves most of the passes over all scenarios."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emp.errors import EmpError
from emp.options import Options
from emp.solvers import highs
from emp.solvers.benders.blocks import Block
from emp.solvers.benders.cuts import Stalled
from emp.solvers.benders.master import Master
from emp.solvers.benders.pool import open_pool
from emp.solvers.benders.search import Search
from emp.solvers.benders.shares import cut_into_shares, pass_seconds
from emp.solvers.clock import Clock
from reformulations.errors import Refusal
from reformulations.stochastic.derived_trees import mean_value_tree
from reformulations.stochastic.linear_program import LinearProgram
from reformulations.stochastic.matrices import Matrices, tile
from reformulations.stochastic.tree import Floats, ScenarioTree

_FIRST_FRACTION = 0.2
_SAMPLE_RATIO = 16
_LEAST_SAMPLE = 50
_WORTH_A_SAMPLE = 0.001  # seconds a pass
# A sample of n misplaces the optimum by about 1 / sqrt(n), which costs about 1 / n. These are the factors.
_SAMPLE_ERROR, _SAMPLE_GAP = 1.0, 0.05


def first_point(
    program: LinearProgram,
    tree: ScenarioTree,
    first: Matrices,
    blocks: Sequence[Block],
    settings: Mapping[str, Any],
    options: Options,
    clock: Clock,
    report: Callable[[Search], None],
) -> tuple[Floats | None, float]:
    """A point to start from, and how far off it may be: the mean-value optimum, improved on ever larger samples."""
    start, fraction = _mean_value_point(program, tree, first, clock), _FIRST_FRACTION
    sizes, count, seconds = [], tree.size(2), pass_seconds(blocks, tree)
    while seconds > _WORTH_A_SAMPLE and count >= _LEAST_SAMPLE * _SAMPLE_RATIO:
        count, seconds = count // _SAMPLE_RATIO, seconds / _SAMPLE_RATIO
        sizes.append(count)
    probability, patience = tree.probability(2), clock.remaining / 4
    for count in reversed(sizes):
        nodes = np.sort(np.random.default_rng(count).choice(len(probability), count, replace=False))

        def watch(search: Search, end: float = clock.elapsed + patience) -> None:
            report(search)
            if clock.elapsed > end or search.passes > 50 + 5 * len(first.cost):
                raise Stalled("the sample has had its share of the time")

        with open_pool(cut_into_shares(blocks, tree, nodes, settings), replace(options, scheduler=None)) as pool:
            search = Search(Master(first, options, clock), pool, clock, watch, float(probability[nodes].sum()))
            status = search.run(start, fraction, max(options.gap, _SAMPLE_GAP / count), integers=False)
        if search.x is None or status == "unbounded":
            break
        start, fraction = search.x, min(fraction, _SAMPLE_ERROR / math.sqrt(count))
    return start, fraction


def _mean_value_point(program: LinearProgram, tree: ScenarioTree, first: Matrices, clock: Clock) -> Floats | None:
    try:
        matrices = tile(program, mean_value_tree(tree))
        matrices.integer[:] = False
        matrices.lower[: len(first.cost)], matrices.upper[: len(first.cost)] = first.lower, first.upper
        solution = highs.solve_matrices(matrices, Options(), clock, highs.TIGHT)
    except (Refusal, EmpError):  # a coefficient may be undefined at the mean, which is no outcome
        return None
    return solution.x[: len(first.cost)] if solution.status == "optimal" and solution.x is not None else None
