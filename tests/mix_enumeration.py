"""The best policies of a `Mix`, by trying them all in exact arithmetic. It shares nothing with the product.

A scenario is a dict from every name to its value on that path. A policy gives a decision's value at each of its nodes.
"""

import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction

from tests.brute_force import measure


@dataclass
class Verdict:
    """What a feasible policy comes to. `cost` is to be least."""

    cost: object = 0
    values: dict = field(default_factory=dict)  # of stage 1
    measures: list = field(default_factory=list)
    achieved: list = field(default_factory=list)
    soft: list = field(default_factory=list)  # (mean violation, mean cost)
    terms: list = field(default_factory=list)  # for each choice and term, the least and most probability it may have


class FractionalReplyError(Exception):
    """A continuous follower has a best reply that is not whole, so the policies that are listed are not all."""


def best_verdicts(mix):
    """Those of all the optimal policies: none if the problem is infeasible."""
    tree = Tree(mix)
    verdicts = [verdict for scenarios in tree.policies() if (verdict := judge(tree, scenarios))]
    least = min((verdict.cost for verdict in verdicts), default=0)
    return sorted((v for v in verdicts if v.cost <= least + 1e-5 * max(1, abs(least))), key=lambda v: v.cost)


class Tree:
    def __init__(self, mix):
        self.mix = mix
        paths = list(itertools.product(*mix.outcomes.values()))
        self.probability = [math.prod(p for p, _ in path) for path in paths]
        self.data = [{name: value for _, outcome in path for name, value in outcome.items()} for path in paths]

    def node(self, scenario, stage):
        return scenario * self.mix.nodes(stage) // len(self.data)

    def mean(self, values):
        return sum(p * value for p, value in zip(self.probability, values, strict=True) if value)

    def policies(self):
        decisions = self.mix.decisions
        for policy in itertools.product(
            *(itertools.product(d.values, repeat=self.mix.nodes(d.stage)) for d in decisions)
        ):
            yield [
                data | {d.name: own[self.node(s, d.stage)] for d, own in zip(decisions, policy, strict=True)}
                for s, data in enumerate(self.data)
            ]


def value(polynomial, scenario):
    return sum(math.prod((scenario[name] for name in names), start=a) for a, names in polynomial)


def beyond(row, scenario):
    """How far the row is outside its sides: minus the slack where it holds."""
    body = value(row.body, scenario)
    sides = [(1, row.lower), (-1, row.upper)]
    return max((sign * (value(side, scenario) - body) for sign, side in sides if side is not None), default=0)


def judge(tree, scenarios):
    """The policy's Verdict, or None if it is infeasible."""
    mix, verdict = tree.mix, Verdict()
    if not all([_is_best_reply(tree, follower, scenarios) for follower in mix.followers]):  # noqa: C419  (each may raise)
        return None
    if any(d.cap and s[d.name] > s[d.cap] + 1 for d in mix.decisions for s in scenarios):
        return None
    if not all(holds(tree, scenarios, verdict) for holds in (_measures, _chances, _rows, _choices, _native)):
        return None
    costs = [value(mix.cost, s) for s in scenarios]
    for soft in mix.soft:
        penalties = [soft.weight * _penalty(soft, s) for s in scenarios]
        verdict.soft.append((tree.mean(max(beyond(soft.row, s), 0) for s in scenarios), tree.mean(penalties)))
        costs = [cost + penalty for cost, penalty in zip(costs, penalties, strict=True)]
    for scale, soft in [(follower.scale, soft) for follower in mix.followers for soft in follower.soft]:
        penalty = tree.mean(scale * soft.weight * _penalty(soft, s) for s in scenarios)
        verdict.soft.append((tree.mean(max(beyond(soft.row, s), 0) for s in scenarios), penalty))
    total = tree.mean(costs)
    for spec in (spec for spec in mix.measures if spec.subject is None):
        verdict.measures.append(measure(spec.kind, spec.alpha, [mix.sense * c for c in costs], tree.probability))
        total = mix.sense * verdict.measures[-1]
    verdict.cost += total
    verdict.values = {name: own for name, own in scenarios[0].items() if mix.stage[name] == 1}
    return verdict


def _is_best_reply(tree, follower, scenarios):
    own, verdicts = follower.decision, []

    def cost(y, paths):
        moved = [(tree.probability[s], scenarios[s] | {own.name: y}) for s in paths]
        if not own.values[0] <= y <= own.values[-1] or any(
            (own.cap and y > s[own.cap] + 1) or any(beyond(row, s) > 0 for row in follower.rows) for _, s in moved
        ):
            return math.inf
        return sum(
            p * (value(follower.cost, s) + sum(k.weight * _penalty(k, s) for k in follower.soft)) for p, s in moved
        )

    for _, group in itertools.groupby(range(len(scenarios)), key=lambda s: tree.node(s, own.stage)):
        paths, step = list(group), Fraction(1, 10**9)
        least, best = min((cost(y, paths), y) for y in own.values)
        if own.style == "continuous" and min(cost(best - step, paths), cost(best + step, paths)) <= least < math.inf:
            raise FractionalReplyError
        verdicts.append(cost(scenarios[paths[0]][own.name], paths) == least < math.inf)
    return all(verdicts)


def _penalty(soft, scenario):
    row, r = soft.row, beyond(soft.row, scenario)
    if row.is_equality:
        r = value(row.body, scenario) - value(row.lower, scenario)
    elif row.lower is not None and row.upper is not None:
        r = max(r, 0)
    return {"abs": abs(r), "sqr": r * r, "maxz": max(r, 0)}[soft.penalty]


def _measures(tree, scenarios, verdict):
    for spec in (spec for spec in tree.mix.measures if spec.subject is not None):
        true = measure(spec.kind, spec.alpha, [value(spec.subject, s) for s in scenarios], tree.probability)
        low, high = spec.bounds
        if (low is not None and true < low) or (high is not None and true > high):
            return False
        verdict.measures.append(true)
        for scenario in scenarios:
            scenario[spec.result] = true
    return True


def _chances(tree, scenarios, verdict):
    for chance in tree.mix.chances:
        for rows in [[row] for row in chance.rows] if chance.each else [chance.rows]:
            achieved = tree.mean(all(beyond(row, s) <= 0 for row in rows) for s in scenarios)
            if achieved < chance.ratio:
                return False
            verdict.achieved.append(achieved)
            verdict.cost += chance.weight * (1 - achieved)
            for scenario in scenarios if chance.result else ():
                scenario[chance.result] = 1 - achieved
    return True


def _rows(tree, scenarios, verdict):
    return all(beyond(row, s) <= 0 for row in tree.mix.rows for s in scenarios)


def _choices(tree, scenarios, verdict):
    for choice in tree.mix.choices:
        allowed = [_allowed_terms(choice, s) for s in scenarios]
        if not all(allowed):
            return False
        # The binary behind a * is decided in the latest stage of the rows, which a named selector may follow.
        rows = [row for term in choice.terms for row in term.holding + term.failing]
        stage = max(tree.mix.stage_of(row.parts) for row in rows)
        for _, group in itertools.groupby(range(len(scenarios)), key=lambda s: tree.node(s, stage)):
            stars = [
                {k if k is not None and choice.terms[k].selector == "*" else None for k in allowed[s]} for s in group
            ]
            if not set.intersection(*stars):
                return False
        verdict.terms.append(
            [
                (tree.mean(own == {k} for own in allowed), tree.mean(k in own for own in allowed))
                for k in range(len(choice.terms))
            ]
        )
    return True


def _allowed_terms(choice, scenario):
    """The numbers of the terms that could be the selected one. An implication that is off gives None."""
    unnamed = [k for k, term in enumerate(choice.terms) if term.selector in ("*", "else")]
    on = [k for k, term in enumerate(choice.terms) if k not in unnamed and scenario[term.selector] != term.negated]
    if len(on) > 1 or (len(choice.terms) == 1 and not on):
        return set() if on else {None}
    return {
        k
        for k in on or unnamed
        if all(beyond(row, scenario) <= 0 for row in choice.terms[k].holding)
        if all(row.scale * beyond(row, scenario) >= choice.eps for row in choice.terms[k].failing)
    }


def _native(tree, scenarios, verdict):
    mix = tree.mix
    return all(
        all(_are_complementary(*pair, s) for pair in mix.complementarities)
        and all(_is_ordered(level, [s[name] for name in names]) for level, names in mix.ordered_sets)
        and all(s[cause] <= s[effect] for cause, effect in mix.implications)
        for s in scenarios
    )


def _are_complementary(first, second, scenario):
    if second.lower is not None or second.upper is not None:
        return max(beyond(first, scenario), beyond(second, scenario)) == 0
    body, function = value(first.body, scenario), value(second.body, scenario)
    low, high = value(first.lower, scenario), value(first.upper, scenario)
    return low <= body <= high and (function <= 0 or body == low) and (function >= 0 or body == high)


def _is_ordered(level, values):
    used = [k for k, own in enumerate(values) if own]
    return not used or used[-1] - used[0] < level
