"""Solve the agents' conditions, and keep looking until no agent that is not convex has a better reply."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyomo.common.gc_manager import PauseGC

from emp.errors import warning_text
from emp.options import Options
from emp.solvers.agents.play import Play
from emp.solvers.agents.replies import Reply
from emp.solvers.clock import Clock
from emp.solvers.complementarity.search import Search
from emp.solvers.complementarity.system import System
from emp.solvers.outcome import Outcome
from reformulations.core import Core
from reformulations.equilibrium.players import Expansion
from reformulations.equilibrium.specs import Game
from reformulations.equilibrium.traits import Traits
from reformulations.stochastic.tree import Floats

_MOST_REJECTED = 30  # distinct solutions of the conditions


def solve_equilibrium(core: Core, game: Game, traits: Sequence[Traits], options: Options, clock: Clock) -> Outcome:
    roles = [agent.role for agent in traits]
    with clock.phase("build"), PauseGC():  # many objects, and no garbage
        play = Play(Expansion(core, game, roles, copied=False), traits)
        conditions = play.conditions(traits)
        system = System(conditions.pairs, play.expansion.split)
    search = Search(system, lambda: Play(Expansion(core, game, roles), traits).conditions(traits), options, clock)
    keys = [id(pair.var) for pair in conditions.pairs]
    prove, fault = options.time_limit is not None, ""
    rejected: list[Floats] = []
    with clock.phase("solve"):
        for x in search.solutions():
            if any(np.allclose(x, other, rtol=1e-6, atol=1e-6) for other in rejected):
                continue
            values = dict(zip(keys, x.tolist(), strict=True))
            if (outside := system.breach(x)) is not None:
                name = next((d.var.name for d in game.duals if d.row is outside.source.source), outside.source.name)
                fault = f"'{name}' is {values[id(outside.var)]:.6g}, outside its bounds"
            else:
                replies = [r for t in traits if not t.is_convex for r in play.replies(t).to(values, clock, prove)]
                better = [reply for reply in replies if reply.verdict == "better"]
                if not better:
                    return play.fill(_found(replies, search.solver), conditions, values)
                fault = f"{better[0].player.role.agent.name} can do better by {better[0].gain:.6g}"
                for moved in ([better[0]], better):
                    chosen = values | {key: value for reply in moved for key, value in reply.choices.items()}
                    search.hints.append(np.array([chosen[key] for key in keys]))
            rejected.append(x)
            if len(rejected) >= _MOST_REJECTED:
                break
    outcome = _failed(search, traits, fault, clock)
    if outcome.status == "infeasible" and not fault and len(traits) == 1 and not (game.duals or game.implicit):
        # The conditions of an unbounded program have no solution either.
        start = dict(zip(keys, system.inside(system.start(), 1e-2).tolist(), strict=True))
        if traits[0].role.agent.optimises and _is_unbounded(play.replies(traits[0]).to(start, clock)):
            return Outcome("unbounded", "extensive", search.solver)
    return outcome


def _is_unbounded(replies: list[Reply]) -> bool:
    """`replies` are for the independent parts of one problem."""
    unbounded = [reply.status == "unbounded" for reply in replies]
    return any(unbounded) and all(flag or reply.choices for flag, reply in zip(unbounded, replies, strict=True))


def _found(replies: list[Reply], solver: str) -> Outcome:
    outcome = Outcome("solved", "extensive", solver)
    if unproved := next((reply for reply in replies if reply.verdict == "unproved"), None):
        outcome.status = "locally_optimal"
        message = (
            f"the optimality conditions hold, but {unproved.player.role.agent.name} is not shown to be convex, and a "
            "search neither found a better reply for it nor proved that there is none; bounds on its variables help, "
            "and with --time-limit the search goes on until then"
        )
        outcome.warnings.append(warning_text(message))
    return outcome


def _failed(search: Search, traits: Sequence[Traits], fault: str, clock: Clock) -> Outcome:
    outcome = Outcome("unsolved", "extensive", search.solver)
    irregular = next((agent.role.agent.name for agent in traits if not agent.is_regular), None)
    residual, x = search.nearest
    where = f"where the optimality conditions hold, {fault}"
    if search.has_no_solution and irregular is None:
        outcome.status = "infeasible"
        message = "there is no solution: " + (where if fault else "the optimality conditions cannot all hold")
        if not fault and any(agent.role.agent.optimises for agent in traits):
            message += ", as when an agent's problem is infeasible or unbounded"
    elif search.has_no_solution:
        message = f"the optimality conditions cannot all hold, but {irregular} may have an optimum with no multipliers"
    elif fault:
        message = f"no equilibrium was found: {where}"
    elif x is None:
        message = "no solution was found, nor a point at which every function is defined; give the variables values"
    else:
        worst = search.system.pairs[int(np.argmax(search.system.residual(x, search.system.value(x))))].source.name
        message = f"no solution was found: the least residual is {residual:.3g}, in the condition for '{worst}'"
        message += "; there may be none, or other initial values may lead to one"
    outcome.warnings.append(warning_text(f"{clock.reason}; {message}" if clock.stopped else message))
    return outcome
