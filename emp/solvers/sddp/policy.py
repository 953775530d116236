"""The stages with their cuts, and the passes over them. Stages count from 0 here, as in the lists."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from emp.solvers.sddp.stage_solver import StageSolver
from reformulations.stochastic.tree import Floats, Indices

_MOST_DEAD_ENDS = 20  # from which one pass learns
_MOST_REFINED = 200  # states per stage


@dataclass(eq=False)
class Step:
    """The decisions in one stage: `decisions[k]` is taken in `states[sources[k]]` and `outcomes[k]`."""

    states: Floats
    origins: Indices  # for each state, a decision of the step before that leads to it
    sources: Indices
    outcomes: Indices
    decisions: Floats
    targets: Indices  # the state of the next step that each decision leads to


@dataclass(eq=False)
class Walk:
    """Where the policy goes from some state. It ends early, with `dead_ends`, at states that it cannot go on from."""

    steps: list[Step] = field(default_factory=list)
    dead_ends: list[int] = field(default_factory=list)
    taken: list[Indices] = field(default_factory=list)  # of sampled paths: each one's decision, by stage

    def trials(self) -> list[Floats]:
        """By stage, the states on the way to the dead ends, or else all."""
        if not self.dead_ends:
            return [step.states for step in self.steps]
        chosen = np.array(self.dead_ends)
        trials = [self.steps[-1].states[chosen]]
        for step, before in zip(self.steps[:0:-1], self.steps[-2::-1], strict=True):
            chosen = np.unique(before.sources[step.origins[chosen]])
            trials.append(before.states[chosen])
        return trials[::-1]


class Policy:
    def __init__(self, solvers: Sequence[StageSolver]) -> None:
        self.solvers = solvers

    def follow(self, state: Floats, draws: Indices) -> Walk:
        """Take the paths `draws[path, stage]`. Those that agree in state and outcome share a decision."""
        walk, at = Walk(), np.zeros(len(draws), dtype=np.int64)
        states, origins = state[None], at[:1]
        for solver, drawn in zip(self.solvers, draws.T, strict=True):
            # In order of outcome and then of state, the last basis is often still optimal.
            pairs, taken = np.unique(drawn * len(states) + at, return_inverse=True)
            states, origins = _step(walk, solver, states, origins, pairs % len(states), pairs // len(states))
            if walk.dead_ends:
                break
            walk.taken.append(taken)
            at = walk.steps[-1].targets[taken]
        return walk

    def sweep(self, state: Floats, most: float = np.inf) -> Walk | None:
        """Take every outcome in every state that is reached, unless that is more than `most` decisions."""
        walk, states, origins = Walk(), state[None], np.zeros(1, dtype=np.int64)
        for solver in self.solvers:
            count = len(states) * solver.problem.outcomes
            if (most := most - count) < 0:
                return None
            outcomes, sources = np.divmod(np.arange(count), len(states))
            states, origins = _step(walk, solver, states, origins, sources, outcomes)
            if walk.dead_ends:
                break
        return walk

    def values(self, sweep: Walk) -> list[Floats]:
        """By stage, the policy's expected cost from each state of a complete sweep."""
        values: list[Floats] = [np.zeros(1)]
        for solver, step in zip(reversed(self.solvers), reversed(sweep.steps), strict=True):
            costs = step.decisions[:, solver.problem.theta] + values[-1][step.targets]
            values.append(np.bincount(step.sources, solver.problem.probability[step.outcomes] * costs))
        return values[:0:-1]

    def worst_states(self, sweep: Walk) -> list[Floats]:
        """By stage, the states at which the cuts most understate the policy's cost, weighted by probability."""
        trials, values = [sweep.steps[0].states], self.values(sweep)
        mass: Floats = np.ones(1)
        for t, (solver, step) in enumerate(zip(self.solvers[:-1], sweep.steps, strict=False), start=1):
            mass = np.bincount(step.targets, mass[step.sources] * solver.problem.probability[step.outcomes])
            states = sweep.steps[t].states
            shortfall = values[t] - solver.cuts.heights(states)
            worst = np.argsort(-mass * shortfall, kind="stable")[:_MOST_REFINED]
            trials.append(states[np.sort(worst[shortfall[worst] > 1e-10 * (1 + np.abs(values[t][worst]))])])
        return trials

    def tables(self, sweep: Walk) -> list[Floats]:
        """A complete sweep as the program's columns at each node of the tree."""
        tables, at = [], np.zeros(1, dtype=np.int64)
        for solver, step in zip(self.solvers, sweep.steps, strict=True):
            taken = np.add.outer(at, len(step.states) * np.arange(solver.problem.outcomes)).reshape(-1)
            tables.append(step.decisions[:, solver.problem.reported][taken])
            at = step.targets[taken]
        return tables

    def learn(self, trials: list[Floats]) -> bool:
        """The backward pass: cut at each stage's incoming states. Whether any cut was new."""
        learnt = False
        for t in range(len(trials) - 1, 0, -1):
            solver, cuts = self.solvers[t], self.solvers[t - 1].cuts
            add = cuts.add if solver.original is None else cuts.add_along
            for state in trials[t]:
                learnt |= add(solver.cut(state), state)
        return learnt

    def draw(self, rng: np.random.Generator, count: int) -> Indices:
        """Outcomes [path, stage], from a Latin hypercube: each path is a fair draw, and together they are spread."""
        draws = np.empty((count, len(self.solvers)), dtype=np.int64)
        for t, solver in enumerate(self.solvers):
            levels = (rng.permutation(count) + rng.random(count)) / count
            draws[:, t] = np.searchsorted(np.cumsum(solver.problem.probability)[:-1], levels, side="right")
        return draws


def _step(
    walk: Walk, solver: StageSolver, states: Floats, origins: Indices, sources: Indices, outcomes: Indices
) -> tuple[Floats, Indices]:
    """Add a step to the walk, and return the distinct states that it leads to, with a decision that leads to each."""
    decisions = np.empty((len(sources), solver.problem.theta + 1))
    step = Step(states, origins, sources, outcomes, decisions, np.zeros(len(sources), dtype=np.int64))
    walk.steps.append(step)
    entered = -1
    for k, (source, outcome) in enumerate(zip(sources.tolist(), outcomes.tolist(), strict=True)):
        if source in walk.dead_ends:
            continue
        if source != entered:
            solver.enter(states[entered := source])
        if solver.solve(outcome):
            decisions[k] = solver.decision()
        else:
            walk.dead_ends.append(source)
            if len(walk.dead_ends) == _MOST_DEAD_ENDS:
                break
    if walk.dead_ends:
        return states, origins
    reached = decisions[:, solver.problem.outgoing]
    if len(reached) == 1 or not reached.size:
        return reached[:1], step.targets[:1]
    # States that differ only by the solver's rounding are one state.
    _, first, targets = np.unique(np.round(reached, 11) + 0.0, axis=0, return_index=True, return_inverse=True)
    step.targets = targets.reshape(-1)
    return reached[first], first
