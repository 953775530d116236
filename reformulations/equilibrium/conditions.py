"""An agent's optimality conditions, for variational inequalities, equilibria and bilevel programs alike.

A condition pairs a function F with a variable in [l, u]: F >= 0 at l, F <= 0 at u, and F = 0 between. An agent with
cost f, functions V and rows g(x) >= b, g(x) <= b or g(x) = b has, with a multiplier m for each side of a row,

    V + df/dx - sum m dg/dx     paired with x in its bounds
    g - b                       paired with m >= 0, m <= 0, or m free

so m is the derivative of the cost by b. Over a tree f is a mean, each row is weighted by its node's probability, and
each condition is divided by its own node's, which makes m a price at its node.

An implicit variable is paired with its equality, once. An agent that lists it has a multiplier for that equality, and
this is what its condition for the variable is paired with.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import VarList

from reformulations.equilibrium.derivatives import Gradients
from reformulations.equilibrium.players import Decision, Expansion, Limit, Player
from reformulations.equilibrium.units import row_unit
from reformulations.expressions.affine import is_number
from reformulations.expressions.evaluation import Expr


@dataclass(eq=False, slots=True)
class Condition:
    """`source` is the Column or Row that it is for. The variable may have other bounds, which only have to hold."""

    var: Expr
    lower: float
    upper: float
    function: Expr
    source: Any
    floor: float = -inf
    ceiling: float = inf
    weight: float = 0.0  # what makes the terms that join a decision and a multiplier skew-symmetric


class Conditions:
    """Those of some players together. Their new variables go on the expansion's Block."""

    def __init__(self, expansion: Expansion, players: Sequence[Player]) -> None:
        self.expansion, self.players, game = expansion, players, expansion.game
        self.pairs: list[Condition] = []
        self.multipliers: dict[Player, dict[Limit, Expr]] = {}
        self.sides: dict[Player, dict[Limit, list[Condition]]] = defaultdict(dict)  # what each row is paired with
        self._new = VarList()
        expansion.block.add_component(unique_component_name(expansion.block, "multiplier"), self._new)
        self._common: dict[Limit, Expr] = {}
        self._duals = {id(dual.row): dual for dual in game.duals}
        self._dual_copies = {id(d.var): expansion.decisions(expansion.core.columns[id(d.var)]) for d in game.duals}
        self._named = {*self._duals, *game.common, *(id(item.row) for item in game.implicit)}
        self._defining: dict[int, Limit] = {}
        for item in game.implicit:
            limits = expansion.limits(expansion.core.annotated[id(item.row)])
            for choice, limit in zip(expansion.decisions(expansion.core.columns[id(item.var)]), limits, strict=True):
                self._defining[id(choice.var)] = limit
                self._add_definition(choice, limit.body - limit.lower)
        for player in players:
            self._add_shadows(player)
            self._add_player(player)

    def _add_definition(self, choice: Decision, zero: Expr) -> None:
        function = self._rising(zero, choice.var)
        self.pairs.append(Condition(choice.var, -inf, inf, function, choice.column, choice.lower, choice.upper))

    def _rising(self, zero: Expr, var: Expr) -> Expr:
        """An equation may have either sign. Newton's method is damped the right way if it rises with its variable."""
        return -zero if self.expansion.split(zero).coefficients.get(id(var), 0.0) < 0 else zero

    def _add_shadows(self, player: Player) -> None:
        for var, shadow in player.role.agent.shadows:
            column = self.expansion.core.columns[id(shadow)]
            originals = self.expansion.at_nodes(var, column.stage)
            for choice, original in zip(self.expansion.decisions(column), originals, strict=True):
                self._add_definition(choice, choice.var - original)

    def _add_player(self, player: Player) -> None:
        own = {id(choice.var): choice for choice in player.decisions if not choice.column.integer}
        gradient = Gradients(own, self.expansion.split)
        of_cost = gradient(player.cost)
        pulls: dict[int, list[tuple[Limit, Expr]]] = defaultdict(list)
        row_units = {}
        for limit in player.limits:
            of_row = gradient(limit.body)
            row_units[limit] = row_unit(of_row.values())
            for key, slope in of_row.items():
                pulls[key].append((limit, limit.weight / own[key].weight * slope))
        slopes = {
            key: choice.function + of_cost[key] / choice.weight if key in of_cost else choice.function
            for key, choice in own.items()
        }
        multipliers = self.multipliers[player] = {}
        defined = self._settle_definitions(player, own, slopes, pulls)
        partners = {key: self._new.add() for key in own if key in self._defining}
        multipliers.update((self._defining[key], var) for key, var in partners.items())
        for limit in player.limits:
            if limit not in multipliers:
                multipliers[limit] = self._multiplier(player, limit, row_units[limit])
        for key, choice in own.items():
            if key in defined:
                continue
            function = slopes[key]
            if key in pulls:
                function = function - sum(multipliers[limit] * slope for limit, slope in pulls[key])
            function = function if player.scale == 1 else function / player.scale
            if key in partners:
                self.pairs.append(
                    Condition(partners[key], -inf, inf, self._rising(function, partners[key]), choice.column)
                )
            else:
                self.pairs.append(
                    Condition(
                        choice.var,
                        choice.lower,
                        choice.upper,
                        function,
                        choice.column,
                        weight=choice.weight * player.scale,
                    )
                )

    def _settle_definitions(
        self,
        player: Player,
        own: dict[int, Decision],
        slopes: dict[int, Expr],
        pulls: dict[int, list[tuple[Limit, Expr]]],
    ) -> set[int]:
        """A free variable whose condition is a number = a number times m settles m, and is paired with m's equality.

        So a variable for the objective costs no product of a multiplier and a decision.
        """
        known, defined = self.multipliers[player], set()
        pending = [
            key
            for key, choice in own.items()
            if (choice.lower, choice.upper) == (-inf, inf) and key not in self._defining and is_number(slopes[key])
            if all(is_number(slope) and self._is_private_equality(limit) for limit, slope in pulls.get(key, ()))
        ]
        while True:
            waiting = []
            for key in pending:
                unknown = [(limit, slope) for limit, slope in pulls.get(key, ()) if limit not in known]
                if len(unknown) != 1 or not unknown[0][1]:
                    waiting.append(key)
                    continue
                ((limit, slope),) = unknown
                known[limit] = (slopes[key] - sum(known.get(other, 0.0) * pull for other, pull in pulls[key])) / slope
                self._add_definition(own[key], limit.body - limit.lower)
                defined.add(key)
            if len(waiting) == len(pending):
                return defined
            pending = waiting

    def _is_private_equality(self, limit: Limit) -> bool:
        return limit.lower == limit.upper and id(limit.row.source) not in self._named

    def _multiplier(self, player: Player, limit: Limit, size: float) -> Expr:
        """`size` is the unit of the row."""
        if limit in self._common:
            return self._common[limit]
        sides = [(0, limit.lower)] if limit.lower == limit.upper else [(1, limit.lower), (-1, limit.upper)]
        sides = [(direction, side) for direction, side in sides if abs(side) < inf]
        dual, total = self._duals.get(id(limit.row.source)), 0.0
        self.sides[player][limit] = []
        for direction, side in sides:
            if dual is None:
                sign, var, unit, bounds = direction or 1, self._new.add(), player.scale / size, (-inf, inf)
                var.setlb(0 if direction else None)
            else:
                choice = self._dual_copies[id(dual.var)][limit.node]
                sign, var, unit, bounds = dual.sign, choice.var, 1.0, (choice.lower, choice.upper)
            lower, upper = {0: (-inf, inf), 1: (0.0, inf), -1: (-inf, 0.0)}[sign * direction]
            function, weight = sign / size * (limit.body - side), limit.weight * unit * size
            self.pairs.append(Condition(var, lower, upper, function, limit.row, *bounds, weight))
            self.sides[player][limit].append(self.pairs[-1])
            total = total + sign * unit * var
        if dual is not None and not sides:  # an infinite limit has no price
            choice = self._dual_copies[id(dual.var)][limit.node]
            self._add_definition(choice, 1 * choice.var)
        if id(limit.row.source) in self.expansion.game.common:
            self._common[limit] = total
        return total
