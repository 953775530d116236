"""From decisions on which the scenarios do not yet agree, to one decision per node that is feasible throughout.

Going down the tree, a node takes the feasible decision nearest its target. Where a child cannot live with that, the
decision moves to the nearest with which it can, and the children are tried again. Small subtrees are solved exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from emp.solvers.hedging.subproblems import Subproblems, costless, drawn_to, fixed
from emp.solvers.hedging.team import Team
from reformulations.stochastic.matrices import Matrices
from reformulations.stochastic.tree import Floats, Indices

EXACT_SCENARIOS = 32  # in a subtree below the root that is solved as one program
_REPAIRS = 8  # at the root; a later node has fewer, as they multiply down the tree
_LATER_REPAIRS = 2


@dataclass(eq=False)
class Policy:
    """Decisions for part of the tree, and their share of the expected cost: inf if infeasible, -inf if unbounded."""

    cost: float = 0.0
    decisions: list[tuple[int, Indices, Floats]] = field(default_factory=list)  # (stage, nodes, table[node, k])
    obstacle: int = -1  # the child at which it failed


class Incumbents:
    """Every rank holds the same best policy. The root's children are shared out among them."""

    def __init__(self, subproblems: Subproblems, team: Team) -> None:
        self.subproblems, self.layout, self.team = subproblems, subproblems.layout, team
        self.best = Policy(math.inf)
        self._tried: set[bytes] = set()
        self._is_exact = self.layout.stages == 2 or max(map(len, self.layout.scenarios[1])) <= EXACT_SCENARIOS
        self._targets = self._unit = np.zeros(0)

    def is_new(self, first_stage: Floats) -> bool:
        return _key(first_stage) not in self._tried

    def try_near(self, targets: Floats, scenario: int, unit: Floats) -> None:
        """Try `targets[scenario]`, the shared decisions, starting from what is feasible in the given scenario.

        Distances count in `unit`, one for each shared decision.
        """
        self._targets, self._unit = targets, unit
        root, wanted = np.zeros(0), targets[scenario, : self.subproblems.widths[0]]
        if self._is_exact and not self.is_new(wanted):
            return
        decision = self.team.first(lambda: self._nearest(self.subproblems.of_scenario(scenario), root, wanted))
        policy = self._decide(1, 0, root, decision, self._over_ranks, self.team.first)
        self._tried.add(_key(wanted))
        if policy.cost < self.best.cost:
            self.best = policy

    def tables(self) -> list[Floats]:
        """The best policy as `tables[t - 1][node, k]`."""
        tree, stages = self.layout.tree, self.subproblems.program.stages
        tables = [np.full((tree.size(t), stage.width), np.nan) for t, stage in enumerate(stages, start=1)]
        for stage, nodes, table in self.best.decisions:
            tables[stage - 1][nodes] = table
        return tables

    def _decide(
        self,
        stage: int,
        node: int,
        earlier: Floats,
        decision: Floats | None,
        follow: Callable[[int, Indices, Floats], Policy],
        agree: Callable[[Callable[[], Floats | None]], Floats | None],
    ) -> Policy:
        """Take the decision at a node and follow it through the children, moving it where one of them objects."""
        for _ in range(1 + (_REPAIRS if stage == 1 else _LATER_REPAIRS)):
            if decision is None:
                break
            policy = follow(stage + 1, self.layout.children[stage - 1][node], np.concatenate([earlier, decision]))
            if policy.cost < math.inf:
                policy.decisions.append((stage, np.array([node]), decision[None]))
                return policy
            if policy.obstacle < 0:
                break
            decision = agree(partial(self._acceptable, stage + 1, policy.obstacle, earlier, decision))
        return Policy(math.inf)

    def _over_ranks(self, stage: int, nodes: Indices, earlier: Floats) -> Policy:
        if self._is_exact and not self.is_new(earlier):
            return Policy(math.inf)
        self._tried.add(_key(earlier))
        own = np.array_split(nodes, self.team.size)[self.team.rank]
        return _joined(self.team.each(lambda: self._in_turn(stage, own, earlier)))

    def _in_turn(self, stage: int, nodes: Indices, earlier: Floats) -> Policy:
        return _joined(self._follow(stage, node, earlier) for node in nodes.tolist())

    def _follow(self, stage: int, node: int, earlier: Floats) -> Policy:
        """The decisions at and below a node, given those before it."""
        scenarios = self.layout.scenarios[stage - 1][node]
        if len(scenarios) <= EXACT_SCENARIOS:
            policy = self._exactly(stage, node, earlier)
        else:
            leader = int(scenarios[0])
            wanted = self._targets[leader, len(earlier) : len(earlier) + self.subproblems.widths[stage - 1]]
            decision = self._nearest(self.subproblems.of_scenario(leader), earlier, wanted)
            policy = self._decide(stage, node, earlier, decision, self._in_turn, lambda find: find())
        policy.obstacle = node
        return policy

    def _exactly(self, stage: int, node: int, earlier: Floats) -> Policy:
        matrices, nodes = self.subproblems.of_subtree(stage, node)
        solution = self.subproblems.solve(fixed(matrices, earlier))
        if solution.x is None or solution.objective is None:
            return Policy(-math.inf if solution.status == "unbounded" else math.inf)
        policy, start = Policy(self.layout.tree.probability(stage)[node] * solution.objective), len(earlier)
        for t in range(stage, self.layout.stages + 1):
            shape = len(nodes[t - 1]), self.subproblems.program.stages[t - 1].width
            policy.decisions.append((t, nodes[t - 1], solution.x[start : start + math.prod(shape)].reshape(shape)))
            start += math.prod(shape)
        return policy

    def _acceptable(self, stage: int, node: int, earlier: Floats, decision: Floats) -> Floats | None:
        """The nearest other decision of the node's parent that is feasible for the node's scenarios, or some."""
        scenarios = self.layout.scenarios[stage - 1][node]
        if len(scenarios) <= EXACT_SCENARIOS:
            parts = [(stage, node)]
        else:
            parts = [(self.layout.stages, scenario) for scenario in scenarios.tolist()]
        moved: Floats | None = decision
        for part in parts:
            moved = None if moved is None else self._nearest(self.subproblems.of_subtree(*part)[0], earlier, moved)
        return None if moved is None or np.array_equal(moved, decision) else moved

    def _nearest(self, matrices: Matrices, earlier: Floats, wanted: Floats) -> Floats | None:
        """The feasible values of the columns that follow `earlier`, at the least weighted distance from `wanted`."""
        own = len(earlier) + np.arange(len(wanted))
        slopes = self._unit[own].max(initial=0) / self._unit[own, None]
        program = drawn_to(fixed(costless(matrices), earlier), own, wanted, np.full_like(slopes, np.inf), slopes)
        x = self.subproblems.solve(program).x
        if x is None:
            return None
        values = np.where(matrices.integer[own], np.round(x[own]), x[own])
        return np.asarray(np.clip(values, matrices.lower[own], matrices.upper[own]))


def _key(values: Floats) -> bytes:
    return (np.round(values, 10) + 0.0).tobytes()


def _joined(parts: Iterable[Policy]) -> Policy:
    """Policies for disjoint subtrees as one, or the first that is infeasible."""
    whole = Policy()
    for part in parts:
        if part.cost == math.inf:
            return part
        whole.cost += float(part.cost)
        whole.decisions += part.decisions
    return whole
