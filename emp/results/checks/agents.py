"""Agents: each one's complementarity residual, and each one re-solved alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.expr import numeric_expr as numeric

from emp.results.certificate import Audit
from emp.results.checks.slopes import Slopes
from emp.results.checks.soft import check_soft
from reformulations.core import Column, Row
from reformulations.equilibrium.specs import Agent, Game
from reformulations.expressions.affine import is_number
from reformulations.expressions.evaluation import Expr, Values
from reformulations.soft import SoftRow
from reformulations.stochastic.point import Point
from reformulations.stochastic.tree import Floats

if TYPE_CHECKING:
    from emp.solvers.agents.play import Play
    from reformulations.equilibrium.traits import Traits

# Past these, a convex agent is not re-solved: its conditions prove as much.
MOST_RESOLVED = 50
MOST_RESOLVED_SIZE = 3_000  # variables and rows, over all of them


def check_agents(audit: Audit, specs: Sequence[Game]) -> None:
    (game,) = specs
    play: Play = audit.outcome.details["play"]
    penalties = _take_penalties(audit, game)
    for traits, multipliers in play.multipliers.items():
        _check_conditions(audit, traits, multipliers)
    audit.checked.append("the complementarity residual of each agent's conditions")
    _check_named_variables(audit, game, play)
    _check_replies(audit, game, play)
    audit.reports["agents"] = [_report(audit, play, traits, penalties) for traits in play.traits]


def _take_penalties(audit: Audit, game: Game) -> dict[Agent, float]:
    """Each agent's true penalties. They leave the objective, unless that is the agent's own."""
    problem, penalties = audit.problem, {}
    soft = {id(spec.row): spec for spec in problem.specs_of(SoftRow)}
    for agent in game.agents if soft else ():
        own = Audit(problem, audit.outcome, audit.point, audit.options, audit.clock)
        check_soft(own, [soft[id(row)] for row in agent.rows if id(row) in soft])
        penalties[agent] = problem.sign * (own.objective or 0.0)
        for stage, cost in own.charges.items() if game.is_bilevel else ():
            audit.charge(-cost, stage)
    if problem.objective is None:
        audit.objective = None
    return penalties


class _Forces:
    """What moves each of an agent's variables at each of its nodes: the sum of the terms, and the largest of them."""

    def __init__(self, point: Point, columns: Sequence[Column]) -> None:
        self.point, self.columns = point, {id(column.var): column for column in columns if not column.integer}
        self.totals: dict[int, Values] = dict.fromkeys(self.columns, 0.0)
        self.sizes: dict[int, Values] = dict.fromkeys(self.columns, 0.0)
        self._slopes = cache(lambda stage: Slopes(point, stage, self.columns))

    def add(self, key: int, total: Values, size: Values, stage: int) -> None:
        """A term at the nodes of a stage. It counts by its mean, given the variable's node."""
        own, tree = self.columns[key].stage, self.point.tree
        if stage > own:
            nodes, weights = tree.ancestors(stage, own), tree.probability(stage)
            total, size = (np.bincount(nodes, weights * part) / tree.probability(own) for part in (total, size))
        self.totals[key] = self.totals[key] + total
        self.sizes[key] = self.sizes[key] + size

    def add_function(self, key: int, function: Expr, is_sized: bool) -> None:
        stage = self.point.stage_of(function, self.columns[key].var) if self.point.tree.stages > 1 else 1
        size: Values = 0.0
        if is_sized:
            size = self.point.sides(None, function, None, stage)[2]
            size = np.where(size > 1, size, 0.0)
        self.add(key, self.point.evaluate(function, stage), size, stage)

    def add_slopes(self, expr: Expr, factor: Values, stage: int) -> None:
        for key, slope in self._slopes(stage)(expr)[1].items():
            self.add(key, factor * slope, abs(factor * slope), stage)


def _check_conditions(audit: Audit, traits: Traits, multipliers: dict[Row, Floats]) -> None:
    # Finding the functions' largest terms takes longer than all the rest, and can only make a residual smaller.
    found = list(_residuals(audit.point, traits, multipliers, is_sized=False))
    if traits.role.functions and not all(np.max(residuals) <= 1e-9 for residuals, _ in found):
        found = list(_residuals(audit.point, traits, multipliers, is_sized=True))
    for residuals, item in found:
        if not np.max(residuals) <= audit.max_violation:
            audit.note(residuals, f"'{item.name}'", f"the condition of {traits.role.agent.name} for ")


def _residuals(
    point: Point, traits: Traits, multipliers: dict[Row, Floats], is_sized: bool
) -> Iterator[tuple[Floats, Column | Row]]:
    """At each node: for every row, and for the worst variable of each stage."""
    role = traits.role
    forces = _Forces(point, role.columns)
    for key, function in role.functions.items():
        forces.add_function(key, function, is_sized)
    for sign, term in _terms(role.cost, 1.0):
        forces.add_slopes(term, sign, point.stage_of(term))
    for row, multiplier in multipliers.items():
        forces.add_slopes(row.body, -multiplier, row.stage)
        below, above, size = point.sides(row.lower, row.body, row.upper, row.stage)
        slack = np.abs(np.where(multiplier > 0, below, above)) / size
        yield np.minimum(slack, np.abs(multiplier) / traits.scale), row
    for stage in range(1, point.tree.stages + 1):
        if columns := [column for column in forces.columns.values() if column.stage == stage]:
            tables = [
                [point.own_values(column.var) for column in columns],
                [_bound(point, column.lower, stage) for column in columns],
                [_bound(point, column.upper, stage) for column in columns],
                [forces.totals[id(column.var)] for column in columns],
                [forces.sizes[id(column.var)] for column in columns],
            ]
            x, lower, upper, force, size = (_stacked(table, point.tree.size(stage)) for table in tables)
            with np.errstate(invalid="ignore"):
                room = np.abs(np.where(force > 0, x - lower, upper - x)) / np.maximum(1.0, np.abs(x))
                residuals = np.minimum(room, np.abs(force) / np.maximum(traits.scale, size))
            worst = int(np.argmax(residuals.max(axis=1)))
            yield residuals[worst], columns[worst]


def _terms(expr: Any, sign: float) -> list[tuple[float, Expr]]:
    """The terms of a sum, whose slopes show how much cancels in the total."""
    if isinstance(expr, numeric.NegationExpression):
        return _terms(expr.args[0], -sign)
    if isinstance(expr, numeric.SumExpression) and not isinstance(expr, numeric.LinearExpression):
        return [found for term in expr.args for found in _terms(term, sign)]
    return _terms(expr.expr, sign) if getattr(expr, "is_named_expression_type", bool)() else [(sign, expr)]


def _bound(point: Point, bound: Expr, stage: int) -> Values:
    return bound if is_number(bound) else point.evaluate(bound, stage)


def _stacked(table: list[Values], nodes: int) -> Floats:
    if nodes == 1:
        return np.array([v if v.__class__ is float else np.ravel(v)[0] for v in table], dtype=float)[:, None]
    return np.array([np.broadcast_to(values, nodes) for values in table], dtype=float)


def _check_named_variables(audit: Audit, game: Game, play: Play) -> None:
    point = audit.point
    for var, shadow in (pair for agent in game.agents for pair in agent.shadows):
        audit.note(point.violation(var, shadow, var, audit.problem.stages(shadow)), shadow, "the shadow ")
    duals = {id(dual.row): dual for dual in game.duals}
    for multipliers in play.multipliers.values() if duals else ():
        for row, multiplier in multipliers.items():
            if not row.role and (dual := duals.get(id(row.source))):
                error = np.abs(point.own_values(dual.var) - dual.sign * multiplier) / np.maximum(1, np.abs(multiplier))
                audit.note(error, dual.var, "the multiplier ")


def _check_replies(audit: Audit, game: Game, play: Play) -> None:
    tree, values = audit.point.tree, None
    resolved, by_conditions, size = 0, 0, 0
    for traits in play.traits:
        role, is_implied = traits.role, traits.is_convex and traits in play.multipliers
        if is_implied and not role.agent.optimises:
            continue  # its conditions are the variational inequality itself
        size += is_implied * sum(map(tree.size, [c.stage for c in role.columns] + [r.stage for r in role.rows]))
        if is_implied and (resolved >= MOST_RESOLVED or size > MOST_RESOLVED_SIZE):
            by_conditions += 1
            continue
        values = values or play.expansion.values(audit.point)
        replies = play.replies(traits).to(values, audit.clock, prove=game.is_bilevel and not is_implied)
        verdicts, name = {reply.verdict for reply in replies}, role.agent.name
        if is_implied and not game.is_bilevel and any(reply.status == "unbounded" for reply in replies):
            by_conditions += 1  # with constant returns and no profit, the last digit of a price decides that
        elif "better" in verdicts:
            gain = sum(reply.gain for reply in replies if reply.verdict == "better")
            audit.failures.append(f"{name}, re-solved alone, does better by {gain:.6g}")
        elif "unproved" not in verdicts:
            resolved += 1
            if not is_implied:
                audit.checked.append(f"{name} re-solved alone, to global optimality")
        elif is_implied:
            by_conditions += 1
        elif game.is_bilevel or audit.outcome.status == "solved":
            audit.failures.append(f"{name}, re-solved alone, is not shown to do no better")
    if resolved:
        audit.checked.append(f"{resolved:,} agent{'s' * (resolved > 1)} re-solved alone")
    if by_conditions:
        audit.checked.append(f"{by_conditions:,} convex agent{'s' * (by_conditions > 1)} by the conditions alone")


def _report(audit: Audit, play: Play, traits: Traits, penalties: dict[Agent, float]) -> dict[str, Any]:
    agent, objective = traits.role.agent, None
    if agent.optimises:
        own = 0.0 if agent.objective is None else audit.point.mean(agent.objective)
        objective = own + agent.sign * penalties.get(agent, 0.0) + 0.0
    multipliers = {} if traits.integer else play.multipliers.get(traits, {})
    return {
        "name": agent.name,
        "sense": agent.sense,
        "objective": objective,
        "multipliers": {
            audit.problem.name_of(row.source): agent.sign * float(by_node[0]) + 0.0
            for row, by_node in multipliers.items()
            if not row.role and row.stage == 1
        },
    }
