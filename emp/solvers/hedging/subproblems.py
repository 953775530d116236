"""The programs of single scenarios and of small subtrees, their variants, and solving them one after another.

In each, the decisions that are shared with other scenarios are the leading columns, stage by stage.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emp.solvers import highs
from emp.solvers.branching import branch_and_bound
from emp.solvers.clock import Clock
from emp.solvers.hedging.layout import Layout
from emp.solvers.hedging.settings import Settings
from emp.solvers.linear import solve_linear
from emp.solvers.outcome import Solution
from reformulations.stochastic.linear_program import LinearProgram
from reformulations.stochastic.matrices import Matrices, tile
from reformulations.stochastic.tree import Floats, Indices

_WARM = {"presolve": "off", "solver": "simplex", "dual_feasibility_tolerance": 1e-9}


class Subproblems:
    def __init__(self, program: LinearProgram, layout: Layout, settings: Settings, clock: Clock) -> None:
        self.program, self.layout, self.settings, self.clock = program, layout, settings, clock
        self.widths = [stage.width for stage in program.stages[:-1]]
        self.shared = sum(self.widths)
        self.integer = np.concatenate([stage.integer for stage in program.stages[:-1]])
        self._tiled: dict[tuple[int, int], tuple[Matrices, list[Indices]]] = {}
        self._highs = highs.new_highs(_WARM)
        self._is_plain = settings.solver == "highs" and not (settings.tight or settings.for_solver.options)
        self._credit = 3  # for our own branch and bound: up for a search that ends, down for one given up

    def of_subtree(self, stage: int, node: int) -> tuple[Matrices, list[Indices]]:
        """The extensive form given that this node is reached, and which nodes of each stage it has."""
        if (stage, node) not in self._tiled:
            tree, nodes = self.layout.subtree(stage, node)
            self._tiled[stage, node] = highs.with_integral_bounds(tile(self.program, tree)), nodes
        return self._tiled[stage, node]

    def of_scenario(self, scenario: int) -> Matrices:
        return self.of_subtree(self.layout.stages, scenario)[0]

    def point(self, scenario: int, x: Floats | None) -> Floats:
        """The shared decisions in a solution, and then the scenario's own cost there. All NaN if there is none."""
        if x is None:
            return np.full(self.shared + 1, np.nan)
        matrices = self.of_scenario(scenario)
        return np.append(x[: self.shared], matrices.cost @ x[: len(matrices.cost)] + matrices.offset)

    def solve(self, matrices: Matrices) -> Solution:
        """`bound` is the solver's dual bound, whatever the gap at which it stopped."""
        options, tight = self.settings.for_solver, self.settings.tight
        if self.clock.stopped:
            return Solution("unsolved")
        quick = self._solve_quickly(matrices) if self._is_plain else None
        return quick or solve_linear(matrices, self.settings.solver, options, self.clock, tight, is_small=True)

    def _solve_quickly(self, matrices: Matrices) -> Solution | None:
        """An optimum without HiGHS's set-up for a MILP, which takes far longer than a small search."""
        is_mip = bool(matrices.integer.any())
        sides = np.concatenate([matrices.lower, matrices.row_lower, -matrices.upper, -matrices.row_upper])
        if (is_mip and self._credit <= 0) or not len(matrices.cost) or (sides == np.inf).any():
            return None
        largest = float(np.abs(matrices.cost).max())
        cost = matrices.cost / largest if 0 < largest < 1 else matrices.cost
        highs.pass_matrices(self._highs, replace(matrices, cost=cost, offset=0.0, integer=np.zeros(len(cost), bool)))
        if highs.run(self._highs, self.clock) != highs.Status.kOptimal:
            return None
        x: Floats | None = np.array(self._highs.getSolution().col_value)
        if is_mip:
            x = branch_and_bound(self._highs, matrices)
            self._credit += -1 if x is None else 1
        if x is None:
            return None
        optimum = float(matrices.cost @ x) + matrices.offset
        return Solution("optimal", x, optimum, optimum)


def priced(matrices: Matrices, prices: Floats) -> Matrices:
    """With the prices added to the costs of the leading columns."""
    cost = matrices.cost.copy()
    cost[: len(prices)] += prices
    return replace(matrices, cost=cost)


def costless(matrices: Matrices) -> Matrices:
    return replace(matrices, cost=np.zeros_like(matrices.cost), offset=0.0)


def fixed(matrices: Matrices, values: Floats) -> Matrices:
    """With the leading columns held at the values, which must be within their bounds."""
    lower, upper, integer = matrices.lower.copy(), matrices.upper.copy(), matrices.integer.copy()
    lower[: len(values)] = upper[: len(values)] = values
    integer[: len(values)] = False
    return replace(matrices, lower=lower, upper=upper, integer=integer)


def drawn_to(matrices: Matrices, columns: Indices, centre: Floats, lengths: Floats, slopes: Floats) -> Matrices:
    """With a convex, piecewise linear cost on the distance of each of the columns from its centre.

    Going out either way, piece k of column j is `lengths[j, k]` long and costs `slopes[j, k]` a unit:
    x_j - sum of up_jk + sum of down_jk = centre_j.
    """
    count, pieces = lengths.shape
    new = len(matrices.cost) + np.arange(2 * count * pieces).reshape(count, 2 * pieces)
    signs = np.repeat([1.0, -1.0, 1.0], [1, pieces, pieces])
    return replace(
        matrices,
        cost=np.concatenate([matrices.cost, np.tile(slopes, 2).ravel()]),
        lower=np.concatenate([matrices.lower, np.zeros(new.size)]),
        upper=np.concatenate([matrices.upper, np.tile(lengths, 2).ravel()]),
        integer=np.concatenate([matrices.integer, np.zeros(new.size, bool)]),
        row_lower=np.concatenate([matrices.row_lower, centre]),
        row_upper=np.concatenate([matrices.row_upper, centre]),
        starts=np.concatenate([matrices.starts, matrices.starts[-1] + len(signs) * np.arange(1, count + 1)]),
        columns=np.concatenate([matrices.columns, np.column_stack([columns, new]).ravel()]),
        entries=np.concatenate([matrices.entries, np.tile(signs, count)]),
    )
