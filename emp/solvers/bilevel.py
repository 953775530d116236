"""Bilevel programs, by relaxations that are solved to global optimality.

Every point that the followers could choose lies in one of a few regions, as a rule the one where their optimality
conditions hold. The least of the leader's optima over these is a bound. For convex followers it is attained.
Other followers are re-solved there: if none does better, it is the optimum, and if one does, its reply gives a cut.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core import Var

from emp.errors import warning_text
from emp.options import Options
from emp.solvers.clock import Clock
from emp.solvers.general import ModelSolution, solve_model
from emp.solvers.outcome import Outcome, within_gap
from emp.solvers.play import Play
from emp.solvers.replies import GAIN, Reply
from reformulations.core import Core
from reformulations.equilibrium.cuts import add_cut, regret
from reformulations.equilibrium.forms import Addition
from reformulations.equilibrium.players import Expansion
from reformulations.equilibrium.regions import Region, regions_of
from reformulations.equilibrium.specs import Game
from reformulations.equilibrium.traits import Traits
from reformulations.expressions.evaluation import leaves

_MOST_ROUNDS = 200  # unless there is a time limit
_IRREGULAR_SECONDS = 20.0  # the same


@dataclass(eq=False)
class _Run:
    core: Core
    game: Game
    traits: Sequence[Traits]
    options: Options
    clock: Clock
    tight: bool
    best: Outcome | None = None
    doubt: str = ""  # why the last region's search stopped short
    solver: str = "scip"
    is_unbounded: bool = False

    def is_settled(self, bound: float) -> bool:
        best = None if self.best is None else self.best.objective
        return best is not None and within_gap(best, bound, self.options.gap + GAIN / 2)

    def bound_over(self, region: Region) -> float:
        """Search a region, keeping the best point that the followers accept."""
        clock, is_limited = self.clock, self.options.time_limit is not None
        with clock.phase("build"):
            play = Play(Expansion(self.core, self.game, [agent.role for agent in self.traits]), self.traits)
            conditions, model = region.add_to(play.expansion), play.expansion.block
        doubted = [agent for agent in self.traits if not agent.is_convex or agent in region.suspects]
        limit = Clock(_IRREGULAR_SECONDS) if region.suspects and not is_limited else clock
        bound, tried = -math.inf, set()

        def solved() -> tuple[ModelSolution, dict[int, float], list[Reply]]:
            """The solution, its values, and the replies that stand against it."""
            found = solve_model(model, self.options, limit, tight=self.tight, prove=True)
            if found.objective is None:
                return found, {}, []
            values = {id(var): var.value for var in model.component_data_objects(Var)}
            replies = [reply for agent in doubted for reply in play.replies(agent).to(values, clock, prove=True)]
            against = [reply for reply in replies if reply.verdict != "none better"]
            objective = self.core.sign * found.objective
            if not against and not self.is_settled(objective):
                outcome = Outcome(found.status, "extensive", found.solver, objective=objective)
                self.best = replace(play).fill(outcome, conditions, values)
            return found, values, against

        with clock.phase("solve"):
            for count in range(1, 10**9 if is_limited else _MOST_ROUNDS + 1):
                found, values, against = solved()
                self.solver = found.solver if not region.suspects else self.solver
                if found.status == "infeasible":
                    return math.inf
                if found.status == "unbounded":
                    self.is_unbounded |= not doubted
                    self.doubt = f"the leader's objective has no bound {region.where}; give the variables bounds"
                    return bound
                bound = max(bound, -math.inf if found.bound is None else self.core.sign * found.bound)
                if self.is_settled(bound):
                    return bound
                if not against:
                    self.doubt = found.message + (f" {region.where}" if region.suspects else "")
                    return bound
                self.doubt = _against_text(against[0], doubted, region)
                fresh = [reply for reply in against if reply.choices and reply.verdict == "better"]
                fresh = [reply for reply in fresh if _signature(reply) not in tried]
                if not fresh or limit.stopped or clock.stopped:
                    return bound
                for reply in fresh:
                    tried.add(_signature(reply))
                    add_cut(model, reply.player, reply.choices)
                with _held(model, self._linking(play, values), fresh):
                    solved()
                if self.is_settled(bound):
                    return bound
                if self.options.progress:
                    self.options.progress(f"round {count}: bound {self.core.sign * bound:.8g}, {len(tried)} cuts")
        return bound

    def _linking(self, play: Play, values: dict[int, float]) -> list[tuple[Any, float]]:
        """The leader's variables that a follower sees, with their values."""
        roles, columns = [agent.role for agent in self.traits], self.core.columns
        seen = leaves(
            *(e for role in roles for e in (role.cost, *role.functions.values(), *(r.body for r in role.rows)))
        )
        theirs = {id(column.var) for role in roles for column in role.columns}
        theirs |= {id(dual.var) for dual in self.game.duals}
        theirs |= {id(shadow) for agent in self.game.agents for _, shadow in agent.shadows}
        keys = [key for key in seen if key in columns and key not in theirs]
        return [(var, values[id(var)]) for key in keys for var in play.expansion.copies(columns[key].var)]


@contextmanager
def _held(model: Any, values: list[tuple[Any, float]], replies: list[Reply]) -> Iterator[None]:
    """Inside, the leader stands still and the followers do as well as their replies, which gives a feasible point."""
    addition = Addition(model, "held")
    for var, value in values:
        addition.row(value, var, value)
    for reply in replies:
        addition.row(-math.inf, regret(reply.player, reply.choices), GAIN / 4 * max(1.0, abs(reply.cost)))
    yield
    model.del_component(addition.block)


def _signature(reply: Reply) -> tuple[tuple[int, float], ...]:
    return tuple((key, round(value, 6)) for key, value in reply.choices.items())


def _against_text(reply: Reply, doubted: list[Traits], region: Region) -> str:
    traits = next(agent for agent in doubted if agent.role.agent is reply.player.role.agent)
    cause = traits.doubt or f"{traits.role.agent.name} may have no multipliers {region.where}"
    if reply.verdict == "better":
        return f"the follower {cause}, and it would not choose the point that gives the bound"
    return f"the follower {cause}, and its re-solve proved nothing at the point that gives the bound"


def solve_bilevel(
    core: Core, game: Game, traits: Sequence[Traits], options: Options, clock: Clock, tight: bool
) -> Outcome:
    run = _Run(core, game, traits, options, clock, tight)
    bound, doubt = math.inf, ""
    for region in regions_of(game, traits):
        if (found := run.bound_over(region)) < bound:
            bound, doubt = found, run.doubt
        if run.is_unbounded:
            return Outcome("unbounded", "extensive", run.solver)
    outcome = run.best or Outcome("infeasible" if bound == math.inf else "unsolved", "extensive", run.solver)
    if outcome.objective is not None:
        bound = min(bound, outcome.objective)
        is_local = outcome.status == "locally_optimal"
        outcome.status = "optimal" if run.is_settled(bound) else "locally_optimal" if is_local else "feasible"
    outcome.bound = bound if math.isfinite(bound) else None
    if outcome.status not in ("optimal", "infeasible") and (doubt or clock.stopped):
        stop = clock.reason if clock.stopped and clock.reason not in doubt else ""
        outcome.warnings.append(warning_text("; ".join(filter(None, [stop, doubt]))))
    return outcome
