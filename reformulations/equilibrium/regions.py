"""Where the followers of a bilevel program may be. Together the regions hold every point that they could choose.

    regular     their optimality conditions hold
    abnormal    the slopes of a follower's binding nonlinear rows cancel, so that it may have no multipliers: its
                conditions hold for the cost 0, with multipliers of those rows that are not all 0 (Fritz John)
    steep       a root in a follower's problem is at 0, where it has no slope

A follower with a `dualvar` or a `visol` row has multipliers by definition, so it is always in the regular region.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

from pyomo.core import Binary

from reformulations.equilibrium.conditions import Conditions
from reformulations.equilibrium.duality import add_duality_rows
from reformulations.equilibrium.forms import Addition, add_ordered_sets
from reformulations.equilibrium.players import Expansion
from reformulations.equilibrium.specs import Game
from reformulations.equilibrium.traits import Traits


@dataclass(frozen=True, eq=False)
class Region:
    """The `suspects` are those whose conditions need not hold here."""

    kind: str
    traits: Sequence[Traits]
    suspects: Sequence[Traits] = ()

    @property
    def where(self) -> str:
        if self.kind == "steep":
            edge = next(edge for agent in self.suspects for edge in agent.steep)
            return f"where {str(edge)[:60]} is 0 and its root has no slope (a bound that keeps it above 0 avoids this)"
        if self.kind == "abnormal":
            row = next(row for agent in self.suspects for row in agent.curved)
            return f"where nonlinear rows such as '{row.name}' fail their constraint qualification"
        return "where the followers' rows and optimality conditions hold"

    def add_to(self, expansion: Expansion, tightened: bool = True) -> Conditions:
        """Restrict the expansion to the region. Returns the conditions of the others."""
        others = [expansion.player(t.role, t.units.of_conditions) for t in self.traits if t not in self.suspects]
        conditions = Conditions(expansion, others)
        opposed = add_ordered_sets(expansion.block, conditions.pairs)
        if tightened:
            is_nonlinear = bool(expansion.core.split(expansion.core.objective).nonlinear)
            add_duality_rows(expansion.block, opposed, keeps_products=is_nonlinear)
        if self.suspects:
            addition = Addition(expansion.block, self.kind)
            addition.limits(
                limit for agent in self.suspects for row in agent.role.rows for limit in expansion.limits(row)
            )
            (self._add_steep if self.kind == "steep" else self._add_abnormal)(expansion, addition)
        return conditions

    def _add_abnormal(self, expansion: Expansion, addition: Addition) -> None:
        players = [expansion.player(replace(agent.reduced, cost=0.0, functions={})) for agent in self.suspects]
        conditions, sizes = Conditions(expansion, players), []
        for agent, player in zip(self.suspects, players, strict=True):
            curved = set(agent.curved)
            for pair in (
                pair for limit, own in conditions.sides[player].items() if limit.row in curved for pair in own
            ):
                pair.var.bounds = max(pair.lower, -1.0), 1.0
                sizes.append(pair.var if pair.lower == 0 else pair.var**2)
        add_ordered_sets(expansion.block, conditions.pairs)
        addition.row(1.0, sum(sizes), 1.0)

    def _add_steep(self, expansion: Expansion, addition: Addition) -> None:
        sets = []
        for edge in (edge for agent in self.suspects for edge in agent.steep):
            for copy in expansion.at_nodes(edge, expansion.core.stage_of(edge)):
                is_zero, size = addition.variable(0.0, 1.0), addition.variable()
                is_zero.domain = Binary
                addition.row(0.0, copy - size, 0.0)
                sets.append((is_zero, size))
        addition.one_of(sets)
        addition.row(1.0, sum(is_zero for is_zero, _ in sets), inf)


def regions_of(game: Game, traits: Sequence[Traits]) -> list[Region]:
    priced = game.common | {id(dual.row) for dual in game.duals}
    irregular = [t for t in traits if not t.is_regular and priced.isdisjoint(map(id, t.role.agent.rows))]
    regions = [Region("regular", traits)]
    if curved := [agent for agent in irregular if agent.curved]:
        regions.append(Region("abnormal", traits, curved))
    if any(agent.steep for agent in irregular):
        regions.append(Region("steep", traits, irregular))
    return regions
