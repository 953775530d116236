"""The one table that sends each keyword to its binder and its pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from emp.binding.agents.game import AGENT_KEYWORDS, bind_agents
from emp.binding.chance import bind_chance
from emp.binding.context import Binder, each
from emp.binding.disjunctions import bind_disjunctions
from emp.binding.inventory import Inventory
from emp.binding.random_data import bind_random
from emp.binding.risk import bind_measures
from emp.binding.sampling import bind_sampling
from emp.binding.scenarios import bind_scenarios
from emp.binding.soft import bind_soft
from emp.binding.stage_lines import bind_stage
from emp.results.certificate import Audit
from emp.results.checks.agents import check_agents
from emp.results.checks.chance import check_chance
from emp.results.checks.disjunctions import check_choices
from emp.results.checks.native import check_native
from emp.results.checks.risk import check_measures
from emp.results.checks.soft import check_soft
from reformulations.core import Core
from reformulations.disjunctive.choice import add_choices
from reformulations.disjunctive.native import Native, add_native
from reformulations.equilibrium.roles import add_agents
from reformulations.soft import soften
from reformulations.stochastic.chance import add_chance_constraints
from reformulations.stochastic.risk import add_measures


@dataclass(frozen=True, eq=False)
class Pass:
    """`apply` rewrites the core by the specs. `check` audits an answer against them, sharing no formula with it."""

    name: str
    apply: Callable[[Core, Sequence[Any]], None]
    check: Callable[[Audit, Sequence[Any]], None]
    found_in: Callable[[Inventory], list[Any]] = lambda inventory: []  # specs that the model itself holds


@dataclass(frozen=True)
class Keyword:
    """A keyword with no pass describes the tree, which only the expansions know."""

    bind: Binder
    rewrite: Pass | None = None


def _native(inventory: Inventory) -> list[Native]:
    return [Native(inventory.native, inventory.disjuncts)] if inventory.native or inventory.disjuncts else []


SOFT = Pass("soft", soften, check_soft)
# Straight after the soft rows, so that a follower's penalties are out of the objective before a measure is taken of it.
AGENTS = Pass("agents", add_agents, check_agents)
NATIVE = Pass("native", add_native, check_native, _native)
DISJUNCTION = Pass("disjunction", add_choices, check_choices)
# A measure of the objective covers soft rows' penalties, and a chance weight is added to that: hence this order.
RISK = Pass("risk", add_measures, check_measures)
CHANCE = Pass("chance", add_chance_constraints, check_chance)
PASSES = (SOFT, AGENTS, NATIVE, DISJUNCTION, RISK, CHANCE)

# In lower case, and in the order in which the binders run.
KEYWORDS: dict[str, Keyword] = {
    **dict.fromkeys(["randvar", "jrandvar"], Keyword(each(bind_random))),
    **dict.fromkeys(["scenarios", "scenarioset", "probability", "random", "tree"], Keyword(bind_scenarios)),
    **dict.fromkeys(["sample", "correlation", "setseed"], Keyword(bind_sampling)),
    "stage": Keyword(each(bind_stage)),
    "adjustequ": Keyword(each(bind_soft), SOFT),
    **dict.fromkeys(["disjunction", "default"], Keyword(bind_disjunctions, DISJUNCTION)),
    **dict.fromkeys(
        ["expectedvalue", "cvarup", "cvarlo", "cvar", "varup", "varlo", "var"], Keyword(bind_measures, RISK)
    ),
    "chance": Keyword(each(bind_chance), CHANCE),
    **dict.fromkeys(AGENT_KEYWORDS, Keyword(bind_agents, AGENTS)),
}
