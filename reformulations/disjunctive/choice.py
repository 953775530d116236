"""`disjunction`: exactly one term is selected, and its rows hold.

A term's selector is y, 1 - y, a new binary, or for `else` 1 minus the sum of the others, and the selectors sum to 1.
One term alone is an implication. A row that has to fail is the row g >= eps; if it has two sides, two new binaries
that sum to the selector say which one fails.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from reformulations.core import Core
from reformulations.disjunctive.hull import add_hull
from reformulations.disjunctive.implication import Condition, Implications, Method
from reformulations.expressions.evaluation import Expr

DEFAULT_EPS = 1e-4


@dataclass(frozen=True, eq=False)
class Term:
    """`selector` is a binary Var or a BooleanVar, or None for a new binary and for `else`."""

    holding: tuple[Any, ...]
    failing: tuple[Any, ...] = ()
    selector: Any = None
    negated: bool = False
    is_else: bool = False


@dataclass(frozen=True, eq=False)
class Choice:
    terms: tuple[Term, ...]
    method: Method
    eps: float = DEFAULT_EPS
    index: tuple[Any, ...] = ()  # among the choices of one statement
    origin: object = None

    @property
    def rows(self) -> list[Any]:
        return [row for term in self.terms for row in (*term.holding, *term.failing)]


def add_choices(core: Core, specs: Sequence[Choice]) -> None:
    implications = Implications(core)
    for choice in specs:
        selectors = _selectors(core, choice)
        terms = [
            (y, _conditions(implications, choice, term, y)) for y, term in zip(selectors, choice.terms, strict=True)
        ]
        if choice.method.kind == "chull":
            add_hull(implications, terms, len(terms) > 1, choice.origin, choice.method)
        else:
            for selector, conditions in terms:
                implications.require(selector, conditions, choice.origin, choice.method)


def _selectors(core: Core, choice: Choice) -> list[Expr]:
    rows = choice.rows
    source = rows[0] if rows else None
    stage = max((core.annotated[id(row)].stage for row in rows), default=1)
    selectors: list[Expr] = []
    for term in choice.terms:
        if term.is_else:
            if len(selectors) > 1:
                core.add_row(None, sum(selectors), 1, "one term", source)
            return [*selectors, 1 - sum(selectors)]
        named = term.selector
        binary = core.new_binary("selector", source, stage) if named is None else core.binaries.get(id(named), named)
        selectors.append(1 - binary if term.negated else binary)
    if len(selectors) > 1:
        core.add_row(1, sum(selectors), 1, "one term", source)
    return selectors


def _conditions(implications: Implications, choice: Choice, term: Term, selector: Expr) -> list[Condition]:
    core = implications.core
    rows = (core.annotated[id(row)] for row in term.holding)
    conditions = [Condition(excess, row.source, row.stage) for row in rows for excess in row.excesses()]
    for row in (core.annotated[id(row)] for row in term.failing):
        failures = [Condition(choice.eps - excess, row.source, row.stage) for excess in row.excesses()]
        if len(failures) == 1:
            conditions += failures
            continue
        sides = [core.new_binary("failing side", row.source, max(row.stage, core.stage_of(selector))) for _ in failures]
        core.add_row(0, sum(sides) - selector, 0, "failing side", row.source)
        for side, failure in zip(sides, failures, strict=True):
            implications.require(side, [failure], choice.origin, choice.method)
    return conditions
