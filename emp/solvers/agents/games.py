"""Plan the solve of a variational inequality, an equilibrium or a bilevel program."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from emp.errors import EmpError, span_of
from emp.options import Options
from emp.problem import Problem
from emp.solvers.clock import Clock
from emp.solvers.outcome import Outcome
from emp.solvers.plan import Plan
from reformulations.core import Core
from reformulations.equilibrium.roles import roles_of
from reformulations.equilibrium.specs import Game
from reformulations.equilibrium.traits import Traits, traits_of
from reformulations.ranges import Ranges
from reformulations.stochastic.extensive import require_expandable

_MOST_REMARKS = 10


def analysed(problem: Problem, core: Core) -> tuple[Game, list[Traits]]:
    """The game and what is known of each agent. Raises for what cannot be done."""
    (game,) = problem.specs_of(Game)
    for step, specs in () if game.is_bilevel else problem.specs.items():
        if step.name not in ("agents", "soft"):
            reason = f"a {step.name} statement cannot be mixed with an equilibrium or a variational inequality"
            raise EmpError(reason, span_of(specs[0].origin), "only the leader of a bilevel program can have one")
    require_expandable(core)
    ranges = Ranges(core)
    traits = [traits_of(core, game, role, ranges) for role in roles_of(core, game)]
    priced = {id(dual.row): dual for dual in game.duals}
    for agent in (agent for agent in traits if agent.integer):
        spec = agent.role.agent
        if not spec.optimises or any(id(row) in game.common for row in spec.rows):
            reason = f"{agent.doubt}, which a variational inequality or a 'visol' row cannot have"
            raise EmpError(reason, span_of(spec.origin), "relax it, or give it to the leader")
        if dual := next((priced[id(row)] for row in spec.rows if id(row) in priced), None):
            reason = f"{agent.doubt}, so '{dual.row.name}' has no multiplier"
            raise EmpError(reason, span_of(dual.origin), "relax it, or give it to the leader")
    return game, traits


def plan_game(problem: Problem, core: Core, options: Options) -> Plan:
    game, traits = analysed(problem, core)
    asked = options.solver
    if asked is not None and asked.lower().startswith("path"):
        hint = "emp.reformulate gives a pyomo.mpec model for PATH, and --write FILE.nl a file; or leave --solver out"
        raise EmpError(f"'{asked}' cannot be called from here", hint=hint)
    return (_plan_bilevel if game.is_bilevel else _plan_equilibrium)(core, game, traits, options)


def _plan_equilibrium(core: Core, game: Game, traits: Sequence[Traits], options: Options) -> Plan:
    from emp.solvers.agents.equilibria import solve_equilibrium

    asked = options.solver
    if asked == "highs":
        raise EmpError("HiGHS cannot take complementarity conditions", hint="leave --solver out, or use --solver scip")
    if asked is None and options.options:
        hint = "name the solver that they are for, such as --solver scip or --solver pounce"
        raise EmpError("the complementarity solver has no options", hint=hint)
    how = {
        None: "a semismooth Newton method solves; if it fails, an interior-point method, restarts, POUNCE and SCIP",
        "scip": "SCIP gets as special ordered sets",
    }.get(asked, f"{asked} gets as the least complementarity gap")
    reasons = [f"the optimality conditions are a complementarity problem, which {how}"]
    reasons += [f"{agent.doubt}, so it is re-solved globally" for agent in traits if agent.doubt][:_MOST_REMARKS]

    def run(clock: Clock, tight: bool) -> Outcome:
        return solve_equilibrium(core, game, traits, options, clock)

    return Plan("extensive", asked or "newton", tuple(reasons), run)


def _plan_bilevel(core: Core, game: Game, traits: Sequence[Traits], options: Options) -> Plan:
    from emp.solvers.agents.bilevel import solve_bilevel

    asked = options.solver
    if asked in ("highs", "pounce"):
        reason = f"'{asked}' cannot take special ordered sets, which a follower's optimality conditions need"
        raise EmpError(reason, hint="leave --solver out, or use --solver scip")
    reasons = ["the followers' optimality conditions become special ordered sets, which need no M"]
    reasons += list(_remarks(game, traits))[:_MOST_REMARKS]

    def run(clock: Clock, tight: bool) -> Outcome:
        return solve_bilevel(core, game, traits, options, clock, tight)

    return Plan("extensive", asked or "scip", tuple(reasons), run)


def _remarks(game: Game, traits: Sequence[Traits]) -> Iterator[str]:
    from reformulations.equilibrium.regions import regions_of

    for agent in traits:
        if agent.doubt:
            yield f"{agent.doubt}: its conditions give a bound, and each better reply a cut"
    yield from (f"the search also looks {region.where}" for region in regions_of(game, traits) if region.suspects)
