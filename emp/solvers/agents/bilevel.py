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
from itertools import count
from typing import Any

from pyomo.core import Var

from emp.errors import warning_text
from emp.options import Options
from emp.solvers.agents.play import Play
from emp.solvers.agents.replies import GAIN, Reply, roomy_reply
from emp.solvers.clock import Clock
from emp.solvers.complementarity.descent import first_point
from emp.solvers.general import ModelSolution, solve_model
from emp.solvers.outcome import Outcome, within_gap
from emp.solvers.program import program_of
from reformulations.core import Core
from reformulations.equilibrium.cuts import add_cut, regret
from reformulations.equilibrium.forms import Addition
from reformulations.equilibrium.players import Expansion
from reformulations.equilibrium.regions import Region, regions_of
from reformulations.equilibrium.specs import Game
from reformulations.equilibrium.traits import Traits
from reformulations.expressions.evaluation import leaves

_LARGE = 30  # conditions
# With no integers, the bound comes from branching on the sets alone, and looking ahead pays several times over.
_LOOKING_AHEAD = {
    "constraints/SOS1/autosos1branch": False,
    "constraints/SOS1/branchingrule": "b",
    "constraints/SOS1/nstrongrounds": 3,
    "constraints/SOS1/nstrongiter": 8,
    "separating/maxroundsroot": 0,
    "separating/maxrounds": 0,
    "conflict/enable": False,
}
_MOST_ROUNDS = 200  # unless there is a time limit
_IRREGULAR_SECONDS = 20.0  # the same


@dataclass(eq=False)
class _Run:
    """The search over all regions. Objectives and bounds are the core's."""

    core: Core
    game: Game
    traits: Sequence[Traits]
    options: Options
    clock: Clock
    tight: bool
    best: Outcome | None = None
    solver: str = "scip"

    def is_settled(self, bound: float) -> bool:
        best = None if self.best is None else self.best.objective
        return best is not None and within_gap(best, bound, self.options.gap + GAIN / 2)


class _RegionSearch:
    """Leaves a `bound` over the region, the best point that the followers accept in the run, and any `doubt`."""

    def __init__(self, run: _Run, region: Region) -> None:
        self.run, self.region = run, region
        self.play = Play(Expansion(run.core, run.game, [agent.role for agent in run.traits]), run.traits)
        self.conditions, self.model = region.add_to(self.play.expansion), self.play.expansion.block
        self.doubted = [agent for agent in run.traits if not agent.is_convex or agent in region.suspects]
        self.bound, self.doubt, self.is_unbounded = -math.inf, "", False
        is_limited = run.options.time_limit is not None
        self._rounds = count(1) if is_limited else range(1, _MOST_ROUNDS + 1)
        self._clock = Clock(_IRREGULAR_SECONDS) if region.suspects and not is_limited else run.clock
        self._options = run.options
        self._tried: set[tuple[tuple[int, float], ...]] = set()

    def search(self) -> None:
        run, ceiling = self.run, math.inf if self.doubted else self._cut_off_at_first_point()
        for number in self._rounds:
            found, values, against = self._solved()
            run.solver = run.solver if self.region.suspects else found.solver
            if found.status == "infeasible":
                self.bound = ceiling
            elif found.status == "unbounded":
                # A relaxed measure may be the cause, and 'unbounded' is what calls for its exact form.
                self.is_unbounded = not self.doubted or (
                    run.core.is_relaxed and not run.core.formulation.exact_measures
                )
                self.doubt = f"the leader's objective has no bound {self.region.where}; give the variables bounds"
                return
            elif found.bound is not None:
                self.bound = max(self.bound, min(ceiling, run.core.sign * found.bound))
            self.doubt = self._against_text(against[0]) if against else found.message
            self.doubt += f" {self.region.where}" if self.doubt and self.region.suspects and not against else ""
            if run.is_settled(self.bound) or not self._learn_from(against, values):
                return
            if run.options.progress:
                run.options.progress(f"round {number}: bound {run.core.sign * self.bound:.8g}, {len(self._tried)} cuts")

    def _solved(self) -> tuple[ModelSolution, dict[int, float], list[Reply]]:
        """The solution, its values, and the replies that stand against it."""
        run = self.run
        found = solve_model(self.model, self._options, self._clock, tight=run.tight, prove=True)
        if found.status == "unsolved" and found.solver == "scip" and found.message.endswith("error"):
            # Its presolve can leave a problem that its own LP solver fails on.
            plain = replace(self._options, options={"presolving/maxrounds": 0, **self._options.options})
            found = solve_model(self.model, plain, self._clock, tight=run.tight, prove=True)
        if found.objective is None:
            return found, {}, []
        values = {id(var): var.value for var in self.model.component_data_objects(Var)}
        replies = [reply for agent in self.doubted for reply in self.play.replies(agent).to(values, run.clock, True)]
        against = [reply for reply in replies if reply.verdict != "none better"]
        if not against:
            self._keep(
                Outcome(found.status, "extensive", found.solver, objective=run.core.sign * found.objective), values
            )
        return found, values, against

    def _keep(self, outcome: Outcome, values: dict[int, float]) -> None:
        best = self.run.best
        # A later point has to be clearly better, as an earlier one may have multipliers.
        if best is None or not within_gap(best.objective or 0.0, outcome.objective or 0.0, 1e-7):
            self.run.best = replace(self.play).fill(outcome, self.conditions, values)

    def _cut_off_at_first_point(self) -> float:
        """In a large linear problem, find some point, and from then on look only for better ones."""
        run, form = self.run, self.play.expansion.form
        if len(self.conditions.pairs) < _LARGE or run.tight or form is None:
            return math.inf
        program = program_of(self.model)
        is_linear = not (program.objective.nonlinear or any(row.form.nonlinear for row in program.rows))
        found = first_point(program.matrices(), run.clock) if is_linear and program.ordered_sets else None
        if found is None or found.x is None or found.objective is None:
            return math.inf
        values = dict(zip(map(id, program.variables), found.x.tolist(), strict=True))
        self._keep(Outcome("feasible", "extensive", "scip", objective=found.objective), values)
        if not program.integer.any() and run.options.solver in (None, "scip"):
            self._options = replace(run.options, options={**_LOOKING_AHEAD, **_no_heuristics(), **run.options.options})
        ceiling = found.objective - max(run.options.gap, 1e-9) / 2 * max(1.0, abs(found.objective))
        Addition(self.model, "cutoff").row(-math.inf, run.core.sign * form.objective.expr, ceiling)
        return ceiling

    def _learn_from(self, against: list[Reply], values: dict[int, float]) -> bool:
        """Add the cuts that the replies give. False if there is no call for another round."""
        better = [reply for reply in against if reply.choices and reply.verdict == "better"]
        fresh = [reply for reply in better if _signature(reply) not in self._tried]
        if not fresh:
            roomy = (roomy_reply(reply.player, values, self._clock) for reply in better)
            fresh = [r for r in roomy if r.choices and r.verdict == "better" and _signature(r) not in self._tried]
        if not fresh or self._clock.stopped or self.run.clock.stopped:
            return False
        for reply in fresh:
            self._tried.add(_signature(reply))
            add_cut(self.model, reply.player, reply.choices)
        with _held(self.model, [(var, values[id(var)]) for var in self._linking()], fresh):
            self._solved()
        return not self.run.is_settled(self.bound)

    def _linking(self) -> list[Any]:
        """The leader's variables that a follower sees."""
        roles, columns, game = [agent.role for agent in self.run.traits], self.run.core.columns, self.run.game
        bodies = [row.body for role in roles for row in role.rows]
        seen = leaves(*bodies, *(expr for role in roles for expr in (role.cost, *role.functions.values())))
        theirs = {id(column.var) for role in roles for column in role.columns} | {id(dual.var) for dual in game.duals}
        theirs |= {id(shadow) for agent in game.agents for _, shadow in agent.shadows}
        keys = [key for key in seen if key in columns and key not in theirs]
        return [var for key in keys for var in self.play.expansion.copies(columns[key].var)]

    def _against_text(self, reply: Reply) -> str:
        traits = next(agent for agent in self.doubted if agent.role.agent is reply.player.role.agent)
        cause = traits.doubt or f"{traits.role.agent.name} may have no multipliers {self.region.where}"
        if reply.verdict == "better":
            return f"the follower {cause}, and it would not choose the point that gives the bound"
        return f"the follower {cause}, and its re-solve proved nothing at the point that gives the bound"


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


def _no_heuristics() -> dict[str, int]:
    """After a good first point, SCIP's own find next to nothing."""
    from emp.solvers.scip import new_scip

    names = new_scip(Options()).getParams()
    return {name: -1 for name in names if name.startswith("heuristics/") and name.endswith("/freq")}


def _signature(reply: Reply) -> tuple[tuple[int, float], ...]:
    return tuple((key, round(value, 6)) for key, value in reply.choices.items())


def solve_bilevel(
    core: Core, game: Game, traits: Sequence[Traits], options: Options, clock: Clock, tight: bool
) -> Outcome:
    run = _Run(core, game, traits, options, clock, tight)
    bound, doubt = math.inf, ""
    for region in regions_of(game, traits):
        with clock.phase("build"):
            search = _RegionSearch(run, region)
        with clock.phase("solve"):
            search.search()
        if search.bound < bound:
            bound, doubt = search.bound, search.doubt
        if search.is_unbounded:
            return Outcome("unbounded", "extensive", run.solver)
    if wide := next((agent.role.agent.name for agent in traits if not agent.units.is_trusted), None):
        bound = -math.inf
        doubt = (
            f"SCIP's proof cannot be trusted with coefficients as large as those of {wide}; make the largest smaller"
        )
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
