"""What the solvers of games share: a game's agents over the tree, and how a point of theirs becomes an outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from emp.solvers.agents.replies import Replies
from emp.solvers.outcome import Outcome
from reformulations.core import Row
from reformulations.equilibrium.conditions import Conditions
from reformulations.equilibrium.players import Expansion
from reformulations.equilibrium.traits import Traits
from reformulations.expressions.evaluation import Evaluator
from reformulations.stochastic.tree import Floats


@dataclass(eq=False)
class Play:
    """What the certificate needs. An agent has no multipliers where its conditions were not imposed."""

    expansion: Expansion
    traits: Sequence[Traits]
    multipliers: dict[Traits, dict[Row, Floats]] = field(default_factory=dict)  # at each node, of the cost
    _replies: dict[Traits, Replies] = field(default_factory=dict)

    def replies(self, traits: Traits) -> Replies:
        if traits not in self._replies:
            self._replies[traits] = Replies(self.expansion, traits)
        return self._replies[traits]

    def conditions(self, of: Sequence[Traits]) -> Conditions:
        return Conditions(self.expansion, [self.expansion.player(traits.role, traits.scale) for traits in of])

    def fill(self, outcome: Outcome, conditions: Conditions, values: Mapping[int, float]) -> Outcome:
        """Give the outcome its point and its duals."""
        core, game = self.expansion.core, self.expansion.game
        evaluate, by_role = Evaluator(lambda leaf: values[id(leaf)]), {traits.role: traits for traits in self.traits}
        senses: dict[Row, list[tuple[int, Floats]]] = {}
        self.multipliers = {}
        for player, multipliers in conditions.multipliers.items():
            found = {row: np.zeros(core.tree.size(row.stage)) for row in player.role.rows}
            for limit, multiplier in multipliers.items():
                found[limit.row][limit.node] = evaluate(multiplier)
            self.multipliers[by_role[player.role]] = found
            for row, by_node in () if by_role[player.role].integer else found.items():
                senses.setdefault(row, []).append((player.role.agent.sign, by_node))
        defining = {id(item.row) for item in game.implicit}
        for row, held in senses.items():
            is_common = id(row.source) in game.common and len({sign for sign, _ in held}) == 1
            if not row.role and id(row.source) not in defining and (len(held) == 1 or is_common):
                outcome.duals[id(row.source)] = core.sign * held[0][0] * held[0][1]
        outcome.point, outcome.details["play"] = self.expansion.point(values), self
        return outcome
