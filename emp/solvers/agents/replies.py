"""Re-solve one agent alone, with what the others decide held as it is. No optimality condition is used."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from pyomo.core import ConcreteModel, Integers, Objective

from emp.errors import EmpError
from emp.options import Options
from emp.solvers.clock import Clock
from reformulations.equilibrium.forms import Addition
from reformulations.equilibrium.players import Expansion, Player, independent_parts
from reformulations.equilibrium.traits import Traits
from reformulations.errors import Refusal
from reformulations.expressions.evaluation import Evaluator, Expr, constant_value, leaves, substitute

GAIN = 1e-6  # relative to the agent's objective; a reply that gains no more is as good
_ROOM = 1e-3
GRACE = 10.0  # seconds for checking a point that was found as time ran out


@dataclass(eq=False)
class Reply:
    """`verdict` is "none better" (proved), "better", or "unproved". `choices` are by id of the variable."""

    player: Player
    verdict: str
    cost: float = math.nan  # of the reply, as `cost_at` counts it
    gain: float = 0.0
    choices: dict[int, float] = field(default_factory=dict)
    status: str = "unsolved"


class Replies:
    """One agent's. If it is not convex, each independent part of its problem is solved to global optimality."""

    def __init__(self, expansion: Expansion, traits: Traits) -> None:
        self.traits = traits
        whole = expansion.player(traits.reduced, traits.scale)
        self.parts = [whole] if traits.is_convex and traits.is_regular else independent_parts(whole)
        self._seen = [list(leaves(*part.expressions)) for part in self.parts]
        self._last: dict[int, tuple[list[float | None], Reply]] = {}

    def to(self, values: Mapping[int, float], clock: Clock, prove: bool = False) -> list[Reply]:
        clock = Clock(GRACE) if clock.remaining < GRACE else clock
        for k, part in enumerate(self.parts):
            faced = [values.get(key) for key in self._seen[k]] + [values[id(choice.var)] for choice in part.decisions]
            if k not in self._last or self._last[k][0] != faced:
                self._last[k] = faced, _reply(part, values, clock, prove)
        return [reply for _, reply in self._last.values()]


def roomy_reply(player: Player, values: Mapping[int, float], clock: Clock) -> Reply:
    """The best reply that stays open when the others move a little, which a best reply on the very edge does not."""
    return _reply(player, values, clock, True, _ROOM)


def _reply(player: Player, values: Mapping[int, float], clock: Clock, prove: bool, room: float = 0.0) -> Reply:
    from emp.solvers.general import solve_model

    model = ConcreteModel()
    addition, own = Addition(model, "agent"), {}
    for choice in player.decisions:
        var = addition.variable(*(None if math.isinf(side) else side for side in (choice.lower, choice.upper)))
        var.domain = Integers if choice.column.integer else var.domain
        var.set_value(values[id(choice.var)], skip_validation=True)
        own[id(choice.var)] = var

    def held(leaf: Expr) -> float:
        return values[id(leaf)] if id(leaf) in values else constant_value(leaf)

    def alone(expr: Expr) -> Expr:
        return substitute(expr, lambda leaf: own[id(leaf)] if id(leaf) in own else held(leaf))

    evaluate = Evaluator(held)
    # A variational inequality says that no point does better by the linear cost that its functions give.
    slopes = [(choice.weight * float(evaluate(choice.function)), choice.var) for choice in player.decisions]
    cost = (player.cost + sum(slope * (var - held(var)) for slope, var in slopes if abs(slope) > 1e-9)) / player.scale
    present = float(evaluate(cost))
    try:
        for limit in player.limits:
            # Rounding in the others' values must not leave the agent without a feasible point.
            value = float(evaluate(limit.body))
            nearest = min(max(value, limit.lower), limit.upper)
            shift = value - nearest if abs(value - nearest) <= 1e-6 * max(1.0, abs(value)) else 0.0
            is_moved = (
                room and limit.lower < limit.upper and any(k in values and k not in own for k in leaves(limit.body))
            )
            margin = room * max(1.0, abs(value)) if is_moved else 0.0
            addition.row(limit.lower + shift + margin, alone(limit.body), limit.upper + shift - margin)
        model.cost = Objective(expr=alone(cost))
        found = solve_model(model, Options(gap=GAIN / 4), clock, prove=prove)
    except (Refusal, EmpError):  # it divides by zero there, or no solver takes it
        return Reply(player, "unproved")
    if found.objective is None:
        return Reply(
            player, "better" if found.status == "unbounded" else "unproved", gain=math.inf, status=found.status
        )
    # An agent that is indifferent along a long edge gains something from the rounding in its slope.
    moves = sum(c.weight * abs(own[id(c.var)].value - held(c.var)) for c in player.decisions)
    allowed = GAIN * max(1.0, abs(present)) + 1e-10 * moves
    is_proved = found.bound is not None and present - found.bound <= 2 * allowed
    verdict = "better" if present - found.objective > allowed else "none better" if is_proved else "unproved"
    choices = {key: var.value for key, var in own.items()}
    return Reply(player, verdict, found.objective, (present - found.objective) * player.scale, choices, found.status)
