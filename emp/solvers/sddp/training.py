"""Improve the policy until the stopping rule holds.

An iteration follows a sampled path, and cuts at its states from the last stage back. The bound has *stalled* when the
latter half of the iterations raised it by no more than `stall`, relative to its size.

- A tree that can be listed is then swept: the policy is valued at every node and cut where it is worst, until its value
  is within the gap of the bound.
- Any other is simulated. If the bound is below the interval by more than `stall`, the iterations are doubled and the
  rule is tried again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from emp.solvers.clock import Clock
from emp.solvers.outcome import within_gap
from emp.solvers.sddp.policy import Policy, Walk
from emp.solvers.sddp.settings import Settings
from emp.solvers.sddp.simulation import Evaluation, simulated
from emp.solvers.sddp.stage_solver import StoppedError, StuckError
from reformulations.stochastic.linear_program import LinearProgram
from reformulations.stochastic.tree import Floats, Indices, ScenarioTree

_LEAST_ITERATIONS = 40
_BLOCK = 10  # iterations whose paths are one Latin hypercube
_MOST_REPAIRS = 500  # evaluations in a row that meet a state with no way on
_GRACE = 1.0  # seconds for valuing the policy once the time is up
_NO_STATE = np.zeros(0)


class InfeasibleError(Exception):
    """The first stage has no point that the feasibility cuts allow."""


@dataclass(frozen=True)
class Units:
    """The core's objective is the stages' cost divided by `scale`, plus `constant`. The user's is that times `sign`."""

    scale: float
    constant: float
    sign: int

    def objective(self, cost: float) -> float:
        return float(cost / self.scale + self.constant)


class Training:
    def __init__(
        self,
        policy: Policy,
        program: LinearProgram,
        tree: ScenarioTree,
        units: Units,
        settings: Settings,
        progress: Callable[[str], None] | None,
    ) -> None:
        self.policy, self.program, self.tree = policy, program, tree
        self.units, self.settings, self.progress = units, settings, progress
        self.bench = policy.solvers[0].bench
        self.clock = self.bench.clock
        self.bounds: list[float] = []  # before the first iteration, and after each
        self.history: list[dict[str, float | None]] = []
        self.evaluation: Evaluation | None = None
        self.duals: Floats | None = None  # of the first stage's rows, with the best bound
        training, self._simulation_rng = np.random.default_rng(settings.seed).spawn(2)
        self._paths = self._endless_paths(training)
        self._reported = self.clock.elapsed
        self.bench.heartbeat = self._report

    @property
    def iterations(self) -> int:
        return max(len(self.bounds) - 1, 0)

    @property
    def is_exhausted(self) -> bool:
        return self.iterations >= self.settings.iterations

    @property
    def is_optimal(self) -> bool:
        found = self.evaluation
        return bool(found and found.margin is None and within_gap(found.value, self.bounds[-1], self.settings.gap))

    def _endless_paths(self, rng: np.random.Generator) -> Iterator[Indices]:
        while True:
            yield from self.policy.draw(rng, _BLOCK)[:, None]

    def run_listed(self) -> None:
        self._note_bound()
        # Sampling is the cheaper way to the first digits, until it has cost as much as a few sweeps.
        budget = self.bench.solves + 5 * node_count(self.tree)
        while not (self.is_exhausted or self._has_stalled() or self.bench.solves > budget):
            self._iterate()
        while True:
            sweep = self._sweep()
            if self._is_closed() or self.is_exhausted:
                return
            if not self.policy.learn(self.policy.worst_states(sweep)):
                return
            self._note_bound()

    def run_sampled(self) -> None:
        self._note_bound()
        least = 0
        while True:
            learnt = False
            while not (self.is_exhausted or (self.iterations >= least and self._has_stalled())):
                learnt |= self._iterate()
            found = self._simulate(self.settings.simulations)
            shortfall = found.value - (found.margin or 0.0) - self.bounds[-1]
            if self.is_exhausted or (least and not learnt) or shortfall <= self._tolerance():
                return
            least = 2 * self.iterations

    def wrap_up(self, listed: bool) -> None:
        """Value the policy so far, on as many paths as fit in a moment. The stages get a new deadline."""
        if not self.bounds or (self.evaluation is not None and self.evaluation.margin is None):
            return
        affordable = _GRACE * self.bench.solves / max(self.clock.elapsed, 1e-3) / 2
        self.bench.clock = Clock(3 * _GRACE)
        try:
            if listed and node_count(self.tree) <= affordable:
                self._sweep()
            else:
                self._simulate(min(max(int(affordable / self.tree.stages), 2), self.settings.simulations))
        except (StoppedError, StuckError):
            pass  # an earlier evaluation stands, or there is only the bound

    def _is_closed(self) -> bool:
        """Stricter than `is_optimal` below 1, where that gap is absolute and could be all of a small objective."""
        if self.evaluation is None or not self.is_optimal:
            return False
        value = self.evaluation.value
        return value - self.bounds[-1] <= (self.settings.gap + 1e-9) * max(abs(value), 1e-3 / self.units.scale)

    def _tolerance(self) -> float:
        return (self.settings.stall + 1e-9) * abs(self.bounds[-1]) + 1e-9 / self.units.scale

    def _has_stalled(self) -> bool:
        gain = self.bounds[-1] - self.bounds[self.iterations // 2]
        return self.iterations >= _LEAST_ITERATIONS and gain <= self._tolerance()

    def _iterate(self) -> bool:
        learnt = self.policy.learn(self.policy.follow(_NO_STATE, next(self._paths)).trials())
        self._note_bound()
        return learnt

    def _solve_first_stage(self) -> float:
        first = self.policy.solvers[0]
        first.enter(_NO_STATE)
        if not first.solve(0):
            raise InfeasibleError
        return self.units.objective(first.bound())

    def _note_bound(self) -> None:
        bound, first = self._solve_first_stage(), self.policy.solvers[0]
        if not self.bounds or bound >= self.bounds[-1]:
            self.duals = None if first.is_mip else np.array(first.highs.getSolution().row_dual) / self.units.scale
        self.bounds.append(max([bound, *self.bounds[-1:]]))
        self.history.append(
            {"iteration": self.iterations, "seconds": self.clock.elapsed, "bound": self.bounds[-1], "objective": None}
        )

    def _repaired(self, attempt: Callable[[], Walk | None]) -> Walk:
        """Try again, with feasibility cuts, until a walk meets no dead end."""
        for _ in range(_MOST_REPAIRS):
            walk = attempt()
            assert walk is not None
            if not walk.dead_ends:
                return walk
            if not self.policy.learn(walk.trials()) and len(walk.steps) > 1:
                break
            self._solve_first_stage()
        raise StuckError("the policy keeps reaching states with no feasible decision; add slack with a penalty")

    def _sweep(self) -> Walk:
        sweep = self._repaired(lambda: self.policy.sweep(_NO_STATE))
        value = self.units.objective(self.policy.values(sweep)[0][0])
        if self.evaluation is None or value < self.evaluation.value:
            self.evaluation = Evaluation(self.tree, self.policy.tables(sweep), value)
        self._note_value(self.evaluation)
        return sweep

    def _simulate(self, count: int) -> Evaluation:
        draws = np.zeros((count, self.tree.stages), dtype=np.int64)

        def on_fresh_paths() -> Walk:
            draws[:] = self.policy.draw(self._simulation_rng, count)
            return self.policy.follow(_NO_STATE, draws)

        self.evaluation = simulated(self.policy, self._repaired(on_fresh_paths), draws, self.program, self.tree)
        self._note_value(self.evaluation)
        return self.evaluation

    def _note_value(self, evaluation: Evaluation) -> None:
        self.bounds[-1] = max(self.bounds[-1], self._solve_first_stage())
        self.history[-1] |= {"seconds": self.clock.elapsed, "bound": self.bounds[-1], "objective": evaluation.value}

    def _report(self) -> None:
        if self.progress is None or not self.bounds or self.clock.elapsed < self._reported + 1:
            return
        self._reported, sign, bound = self.clock.elapsed, self.units.sign, self.bounds[-1]
        text = f"sddp: iteration {self.iterations}, bound {sign * bound:.8g}"
        if (found := self.evaluation) is not None:
            margin = "" if found.margin is None else f" +- {found.margin:.6g}"
            gap = (found.value - bound) / max(1.0, abs(found.value))
            text += f", policy {sign * found.value:.8g}{margin}, gap {gap:.3%}"
        else:
            gain = (bound - self.bounds[self.iterations // 2]) / (abs(bound) or math.inf)
            text += f", moved by {gain:.3%} since iteration {self.iterations // 2}"
        self.progress(text)


def node_count(tree: ScenarioTree) -> int:
    return sum(tree.size(t) for t in range(1, tree.stages + 1))
