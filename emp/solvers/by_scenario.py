"""Solve a small LP or MILP for each of many scenarios.

Three means are used, cheapest first. An optimal basis is tried on all the scenarios that are left, for as long as new
bases settle a fair share of them. The rest go to HiGHS in block-diagonal batches, each started from the basis of the
batch before. A scenario whose optimum is then fractional, or whose batch has none, is solved on its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emp.options import Options
from emp.solvers import highs
from emp.solvers.basis_reuse import Basis, is_worth_trying, optima_with
from emp.solvers.branching import branch_and_bound
from emp.solvers.clock import Clock
from emp.solvers.linear import solve_linear
from reformulations.stochastic.linear_program import Stage
from reformulations.stochastic.scenario_programs import ScenarioPrograms
from reformulations.stochastic.tree import Floats, Indices, Outcomes

_CHUNK_NUMBERS = 1_000_000  # held at a time
_BATCH_SIZE = 3_000  # rows and columns in one call to HiGHS
_PROBE = 100  # scenarios on which a basis must show its worth
_LEAST_SHARE = 0.05
_PATIENCE = 4  # bases in a row that may fall short of that share


@dataclass(eq=False)
class ScenarioSolutions:
    """`x[scenario]` and `optimum[scenario]`; or, for any status but optimal, the scenario that has it."""

    status: str
    x: Floats
    optimum: Floats
    scenario: int = 0


class _NoOptimum(Exception):
    def __init__(self, status: str, scenario: int) -> None:
        self.status, self.scenario = status, scenario


def solve_by_scenario(
    stage: Stage, earlier: Floats, outcomes: Outcomes, count: int, options: Options, clock: Clock
) -> ScenarioSolutions:
    """Solve a stage at each of `count` nodes, with `earlier[column]` for the columns of the stages before."""
    found = ScenarioSolutions("optimal", np.empty((count, stage.width)), np.empty(count))
    solver = _Solver(replace(options, options={}, verbose=False), clock)
    step = max(1, _CHUNK_NUMBERS // (1 + len(stage.entries) + 3 * stage.width + 2 * stage.height))
    for start in range(0, count, step):
        chunk = slice(start, min(start + step, count))
        programs = ScenarioPrograms.of(stage, earlier, _sliced(outcomes, chunk), chunk.stop - start)
        try:
            found.x[chunk] = solver.solve(programs)
        except _NoOptimum as failure:
            return replace(found, status=failure.status, scenario=start + failure.scenario)
        found.optimum[chunk] = (programs.cost * found.x[chunk]).sum(axis=1) + programs.offset
    return found


def _sliced(outcomes: Outcomes, chunk: slice) -> Outcomes:
    return lambda element: outcomes(element)[chunk]


class _Solver:
    def __init__(self, options: Options, clock: Clock) -> None:
        self.options, self.clock = options, clock
        self.highs = highs.new_highs({"presolve": "off", "solver": "simplex"})
        self.bases: list[Basis] = []
        self.credit = 3  # for our own branch and bound: up for a search that ends, down for one given up
        self.shape = (0, 0)  # of the program whose basis HiGHS holds

    def solve(self, programs: ScenarioPrograms) -> Floats:
        if programs.integer.any():
            lower = np.where(programs.integer, np.ceil(programs.lower - 1e-9), programs.lower)
            upper = np.where(programs.integer, np.floor(programs.upper + 1e-9), programs.upper)
            programs = replace(programs, lower=lower, upper=upper)
        x = np.full((len(programs), programs.width), np.nan)
        left = self._reuse_bases(programs, x)
        twin = left[programs.take(left).first_equal()]
        distinct = left[twin == left]
        step = max(1, _BATCH_SIZE // (1 + programs.width + programs.height))
        unsolved = np.zeros(len(programs), dtype=bool)
        for batch in np.split(distinct, range(step, len(distinct), step)) if len(distinct) else []:
            if self._relax(programs.take(batch)):
                x[batch] = np.reshape(self.highs.getSolution().col_value, (len(batch), programs.width))
            else:
                unsolved[batch] = True
        x[left], unsolved[left] = x[twin], unsolved[twin]
        alone = np.flatnonzero(unsolved | ~programs.is_discrete(x))
        alike = alone[programs.take(alone).first_equal()]
        for scenario in alone[alike == alone]:
            x[scenario] = self._solve_alone(programs, scenario)
        x[alone] = x[alike]
        return x

    def _reuse_bases(self, programs: ScenarioPrograms, x: Floats) -> Indices:
        """Fill in x where a basis that is shared gives the relaxation's optimum, and return the other scenarios."""
        left, untried, misses = np.arange(len(programs)), list(self.bases), 0
        while len(left) > _PROBE // 2 and misses < _PATIENCE and is_worth_trying(programs) and not self.clock.stopped:
            probe = left[:: max(1, len(left) // _PROBE)]
            is_new = not untried
            if is_new and not self._relax(programs.take(probe[[(1 + 2 * misses) * len(probe) // (2 * _PATIENCE)]])):
                break
            basis = Basis.of(self.highs) if is_new else untried.pop(0)
            if optima_with(basis, programs.take(probe))[0].mean() < _LEAST_SHARE:
                misses += is_new
                continue
            self.bases += [basis] if is_new else []
            optimal, points = optima_with(basis, programs.take(left))
            x[left[optimal]] = points[optimal]
            left, misses = left[~optimal], misses + 1 if not optimal.any() else 0
        return left

    def _relax(self, programs: ScenarioPrograms) -> bool:
        """Whether HiGHS finds an optimum of them all, without integrality."""
        matrices = programs.side_by_side()
        unreachable = [matrices.lower, -matrices.upper, matrices.row_lower, -matrices.row_upper]
        if self.clock.stopped or not programs.width or any(np.isposinf(side).any() for side in unreachable):
            return False
        # Each scenario's costs are lifted clear of the tolerance on reduced costs.
        largest = np.abs(programs.cost).max(axis=1, keepdims=True)
        matrices.cost = (programs.cost / np.where((largest > 0) & (largest < 1), largest, 1)).ravel()
        matrices.integer = np.zeros_like(matrices.integer)
        shape = len(matrices.row_lower), len(matrices.cost)
        start = self.highs.getBasis() if shape == self.shape else None
        highs.pass_matrices(self.highs, matrices)
        if start is not None:
            self.highs.setBasis(start)
        solved = highs.run(self.highs, self.clock) == highs.Status.kOptimal
        self.shape = shape if solved else (0, 0)
        return bool(solved)

    def _solve_alone(self, programs: ScenarioPrograms, scenario: int) -> Floats:
        if self.clock.stopped:
            raise _NoOptimum("unsolved", scenario)
        program = programs.take(np.array([scenario]))
        matrices = program.side_by_side()
        if self.credit > 0 and program.integer.any() and not program.ordered_sets and self._relax(program):
            x = branch_and_bound(self.highs, matrices)
            self.credit += -1 if x is None else 1
            if x is not None:
                return x
        matrices.offset = float(programs.offset[scenario])  # the gap is relative to the whole objective
        solver = "scip" if matrices.ordered_sets else "highs"
        solution = solve_linear(matrices, solver, self.options, self.clock, is_small=True)
        if solution.status != "optimal" or solution.x is None:
            raise _NoOptimum(solution.status, scenario)
        return solution.x
