"""A game as plain Pyomo, for a solver of the user's choice, which will re-solve no agent."""

from __future__ import annotations

from collections.abc import Sequence

from reformulations.core import Core
from reformulations.equilibrium.conditions import Conditions
from reformulations.equilibrium.forms import add_complementarities
from reformulations.equilibrium.players import Expansion
from reformulations.equilibrium.regions import regions_of
from reformulations.equilibrium.specs import Game
from reformulations.equilibrium.traits import Traits
from reformulations.errors import Refusal, Remark
from reformulations.stochastic.extensive import ExtensiveForm


def exported(core: Core, game: Game, traits: Sequence[Traits]) -> ExtensiveForm:
    """The form beside the user's model. Warnings go to the core."""
    doubted = next((agent for agent in traits if agent.doubt), None)
    if doubted is not None and game.is_bilevel:
        reason = f"no one model stands for this bilevel program: the follower {doubted.doubt}"
        raise Refusal(reason, "solve it with emp.solve or python -m emp", doubted.role.agent.origin)
    if doubted is not None:
        text = f"{doubted.doubt}, so a solution of the rewritten model may not be an equilibrium"
        core.warnings.append(Remark(text, doubted.role.agent.origin))
    expansion = Expansion(core, game, [agent.role for agent in traits], beside_model=True)
    assert expansion.form is not None
    if game.is_bilevel:
        regular, *others = regions_of(game, traits)
        regular.add_to(expansion, tightened=False)  # the user may yet change the bounds that it would rest on
        for region in others:
            text = f"the rewritten model may miss an optimum {region.where}"
            core.warnings.append(Remark(text, region.suspects[0].role.agent.origin))
    else:
        players = [expansion.player(agent.role, agent.scale) for agent in traits]
        add_complementarities(expansion.block, Conditions(expansion, players).pairs)
        expansion.block.del_component(expansion.form.objective)
    return expansion.form
