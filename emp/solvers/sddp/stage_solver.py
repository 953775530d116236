"""One stage's program in HiGHS, kept warm from one state and outcome to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from emp.solvers import highs
from emp.solvers.clock import Clock
from emp.solvers.highs import Status
from emp.solvers.sddp.cuts import Cut, Cuts
from emp.solvers.sddp.subproblems import Subproblem
from reformulations.stochastic.tree import Floats

# Presolve would discard the basis, and on programs this small it costs more than it saves.
# Without a fresh factorisation at each optimum, errors build up over thousands of solves until rows fail by 1e-6.
_FOR_LP = {"presolve": "off", "solver": "simplex", "no_unnecessary_rebuild_refactor": False}
_FOR_MIP = {"mip_feasibility_tolerance": 1e-9, "mip_abs_gap": 0.0}
_ROUNDING = 5e-7  # a total violation below this is not infeasibility, and no cut could remove it


class StoppedError(Exception):
    """The time is up, or the user interrupted."""


class StuckError(Exception):
    """No progress can be made, and nothing is proved. The argument says why."""


@dataclass(eq=False)
class Bench:
    """What all the solvers of a run share."""

    clock: Clock
    settings: Mapping[str, Any]
    solves: int = 0
    heartbeat: Callable[[], None] = lambda: None


class StageSolver:
    """With `original`, the problem is its recession program: states are directions, and cuts are of the original."""

    def __init__(self, problem: Subproblem, cuts: Cuts, bench: Bench, original: Subproblem | None = None) -> None:
        self.problem, self.cuts, self.bench, self.original = problem, cuts, bench, original
        self.is_mip = bool(problem.integer.any())
        usual = _FOR_MIP if self.is_mip else _FOR_LP
        self.highs = highs.new_highs({**usual, **({} if original is None else highs.TIGHT), **bench.settings})
        highs.pass_matrices(self.highs, highs.with_integral_bounds(problem.matrices()))
        self._held = np.zeros(0, dtype=np.int64)  # the cut in each row after the problem's own
        self._version, self._outcome = 0, 0
        self._order = list(range(problem.outcomes))
        self._state = np.zeros(len(problem.incoming))
        positions = problem.entries.positions
        self._random_entries = problem.rows_of(positions).tolist(), problem.columns[positions].tolist()
        self._incoming = slice(problem.theta - len(problem.incoming), problem.theta)

    @cached_property
    def _elastic(self) -> StageSolver:
        original = None if self.original is None else self.original.elastic()
        return StageSolver(self.problem.elastic(), self.cuts, self.bench, original)

    def enter(self, state: Floats) -> None:
        if self._version != self.cuts.version:
            self._load_cuts()
        self._state = state
        self.highs.changeColsBounds(len(state), self.problem.incoming, state, state)

    def _load_cuts(self) -> None:
        cuts, problem = self.cuts, self.problem
        wanted = cuts.is_feasibility.copy() if problem.is_elastic else cuts.selected()
        stale = np.flatnonzero(~wanted[self._held])
        if len(stale) > 4 + len(self._held) // 8:  # deleting a row can cost the basis, so it is done in bulk
            self.highs.deleteRows(len(stale), (problem.height + stale).astype(np.int32))
            self._held = np.delete(self._held, stale)
        wanted[self._held] = False
        new, columns = np.flatnonzero(wanted), np.append(problem.outgoing, problem.theta).astype(np.int32)
        for k in new:
            entries = np.append(-cuts.slopes[k], float(problem.is_elastic or not cuts.is_feasibility[k]))
            side = cuts.intercepts[k] if self.original is None else 0.0
            if self.highs.addRow(side, math.inf, len(columns), columns, entries).name == "kError":
                raise StuckError("a cut has numbers too large for HiGHS; rescale the model")
        self._held, self._version = np.append(self._held, new), cuts.version

    def _load_outcome(self, outcome: int) -> None:
        problem, solver = self.problem, self.highs
        if len(rows := problem.row_lower.positions):
            solver.changeRowsBounds(len(rows), rows, problem.row_lower.table[outcome], problem.row_upper.table[outcome])
        if len(columns := problem.lower.positions):
            solver.changeColsBounds(len(columns), columns, problem.lower.table[outcome], problem.upper.table[outcome])
        if len(columns := problem.cost.positions):
            solver.changeColsCost(len(columns), columns, problem.cost.table[outcome])
        if len(problem.entries.positions):
            for row, column, entry in zip(*self._random_entries, problem.entries.table[outcome].tolist(), strict=True):
                solver.changeCoeff(row, column, entry)
        self._outcome = outcome

    def solve(self, outcome: int) -> bool:
        """Solve in the state last entered. False if that is infeasible."""
        if self.bench.clock.stopped:
            raise StoppedError
        if outcome != self._outcome:
            self._load_outcome(outcome)
        self.bench.solves += 1
        if not self.bench.solves % 16:
            self.bench.heartbeat()
        if self.is_mip:
            return self._solve_mip()
        self.highs.run()
        return self.highs.getModelStatus() == Status.kOptimal or self._second_opinion(outcome)

    def _solve_mip(self) -> bool:
        status = highs.run(self.highs, self.bench.clock)
        if status == Status.kOptimal:
            return True
        if status in highs.NO_OPTIMUM:  # with no cost, infeasible cannot be taken for unbounded
            everything = np.arange(len(self.problem.integer), dtype=np.int32)
            self.highs.changeColsCost(len(everything), everything, np.zeros(len(everything)))
            status = highs.run(self.highs, self.bench.clock)
            self.highs.changeColsCost(len(everything), everything, self.problem.cost.at(0))
            if status in highs.NO_OPTIMUM:
                return False
        raise StoppedError if self.bench.clock.stopped else self._stuck()

    def _second_opinion(self, outcome: int) -> bool:
        """Infeasibility is believed only when the least violation is plainly above 0."""
        rounding = _ROUNDING
        if not self.problem.is_elastic:
            self._elastic.enter(self._state)
            self._elastic.solve(outcome)
            rounding += 1e-13 * float(np.abs(self._elastic.highs.getSolution().col_value).max())
            if self._elastic.highs.getObjectiveValue() > rounding:
                return False
        for option, value in (("presolve", "off"), ("primal_feasibility_tolerance", rounding), ("presolve", "on")):
            usual = self.highs.getOptionValue(option)[1]
            self.highs.setOptionValue(option, value)
            self.highs.passModel(self.highs.getLp())  # forgets the basis, and scales the cuts afresh
            self.highs.run()
            self.highs.setOptionValue(option, usual)
            if self.highs.getModelStatus() == Status.kOptimal:
                return True
        raise self._stuck()

    def _stuck(self) -> StuckError:
        status = self.highs.modelStatusToString(self.highs.getModelStatus())
        return StuckError(f"HiGHS could not solve a stage ({status}); rescale the model, or use --method extensive")

    def decision(self) -> Floats:
        """All the columns at the last optimum, with the stage's cost in the place of theta."""
        x = np.array(self.highs.getSolution().col_value)
        if self.is_mip:
            x[self.problem.integer] = np.rint(x[self.problem.integer])
        x[self.problem.theta] = self.highs.getObjectiveValue() - x[self.problem.theta]
        return x

    def bound(self) -> float:
        value = float(self.highs.getObjectiveValue())
        return min(value, self.highs.getInfo().mip_dual_bound) if self.is_mip else value

    def cut(self, state: Floats) -> Cut:
        """A cut for the stage before, that is tight at the state or else removes it."""
        self.enter(state)
        probability = self.problem.probability
        values, slopes = np.empty(len(probability)), np.empty((len(probability), len(state)))
        for outcome in self._order:
            if not self.solve(outcome):
                return self._feasibility_cut()
            values[outcome], slopes[outcome] = self._reading()
        # Outcomes of like cost tend to have like bases, so the next pass takes them in order of cost.
        self._order = np.argsort(values, kind="stable").tolist()
        return self._cut_from(float(probability @ values), probability @ slopes)

    def _cut_from(self, value: float, slope: Floats) -> Cut:
        return Cut(value - float(slope @ self._state) if self.original is None else value, slope)

    def _feasibility_cut(self) -> Cut:
        """A faint cut is magnified, or the stage before could break it within the solver's tolerance."""
        value, slope = self._elastic._reading()
        factor = 1 / float(np.clip(np.abs(slope).max(initial=0.0), 1e-6, 1.0))
        cut = self._cut_from(factor * value, factor * np.array(slope))
        return Cut(cut.intercept, cut.slope, is_feasibility=True)

    def _reading(self) -> tuple[float, Any]:
        """The last optimum's value, or for a direction its cut's intercept, and its slope in the state."""
        solution = self.highs.getSolution()
        value = self.highs.getObjectiveValue() if self.original is None else self._intercept(solution, self.original)
        return value, solution.col_dual[self._incoming]

    def _intercept(self, solution: Any, original: Subproblem) -> float:
        """The recession program has the same dual constraints as the original, so its duals give a cut of that."""
        outcome, cuts = self._outcome, self.cuts.intercepts[self._held]
        duals = np.concatenate([solution.col_dual, solution.row_dual])
        lower = np.concatenate([original.lower.at(outcome), original.row_lower.at(outcome), cuts])
        upper = np.concatenate([original.upper.at(outcome), original.row_upper.at(outcome), cuts])
        sides = np.where(duals > 0, lower, upper)
        return float(duals @ np.where(np.isfinite(sides), sides, 0.0))
