"""Disjunctions: which term is selected at each node, and that its rows hold.

The binary behind a `*` is not looked at. Where no named selector is on, any unnamed term whose rows hold will do.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from emp.errors import listed, span_of, warning_text
from emp.results.certificate import TOLERANCE, Audit
from reformulations.disjunctive.choice import Choice, Term
from reformulations.stochastic.tree import Floats

_ROUNDING = 1e-8


def check_choices(audit: Audit, specs: Sequence[Choice]) -> None:
    places: dict[int, str] = {}
    for choice in specs:
        if id(choice.origin) not in places:
            places[id(choice.origin)] = f"line {span.line}" if (span := span_of(choice.origin)) else "disjunction"
        index = f"[{','.join(map(str, choice.index))}]" if choice.index else ""
        _check(audit, choice, places[id(choice.origin)] + index)
    audit.checked.append("each disjunction's selected term")


def _check(audit: Audit, choice: Choice, name: str) -> None:
    named = [term.selector for term in choice.terms if term.selector is not None]
    stage = max(map(audit.problem.stages, [*choice.rows, *named]), default=1)
    violations = np.array([_violation(audit, term, choice.eps, stage) for term in choice.terms])
    on = np.zeros(violations.shape, dtype=bool)
    for k, term in enumerate(choice.terms):
        if term.selector is not None:
            on[k] = (audit.point.by_node(term.selector, stage) > 0.5) != term.negated
    if unnamed := [k for k, term in enumerate(choice.terms) if term.selector is None]:
        best = np.array(unnamed)[np.maximum(violations[unnamed], TOLERANCE).argmin(axis=0)]
        open_nodes = np.flatnonzero(~on.any(axis=0))
        on[best[open_nodes], open_nodes] = True
    if len(choice.terms) > 1:
        audit.note(np.abs(on.sum(axis=0) - 1.0), f"the choice of one term in {name}")
    audit.note(np.where(on, violations, 0).max(axis=0), f"the selected term of {name}")
    for term, selected in zip(choice.terms, on, strict=True):
        for row in term.failing:
            below, above, size = audit.sides(row, stage)
            if (selected & (np.maximum(below, above) < _ROUNDING * size)).any():
                text = f"'{audit.problem.name_of(row)}' fails only by a rounding error for its size; give a larger eps"
                audit.outcome.warnings.append(warning_text(text, span_of(choice.origin)))
    report_choice(audit, name, [_label(audit, term) for term in choice.terms], on, stage)


def report_choice(audit: Audit, name: str, labels: list[str], on: Any, stage: int) -> None:
    """`on[term, node]` says where each term is selected."""
    always = np.flatnonzero(on.all(axis=1))
    audit.reports.setdefault("disjunctions", []).append(
        {
            "name": name,
            "terms": labels,
            "selected": int(always[0]) + 1 if len(always) == 1 else None,
            "probabilities": (on @ audit.point.tree.probability(stage)).round(14).tolist(),
        }
    )


def _violation(audit: Audit, term: Term, eps: float, stage: int) -> Floats:
    worst = np.zeros(audit.point.tree.size(stage))
    for row in term.holding:
        worst = np.maximum(worst, audit.conditional_violation(row, stage))
    for row in term.failing:
        below, above, size = audit.sides(row, stage)
        short = eps - np.maximum(below, above)
        # The margin may be smaller than the tolerance on a large row, but the row must really fail.
        worst = np.maximum(worst, np.where(short > eps / 2, np.maximum(short / eps, 1.0), short / size))
    return np.where(np.isnan(worst), np.inf, worst)


def _label(audit: Audit, term: Term) -> str:
    name_of = audit.problem.name_of
    rows = [*map(name_of, term.holding[:4]), *(f"not {name_of(row)}" for row in term.failing[:4])]
    if len(term.holding) + len(term.failing) > 3:
        return ", ".join([*rows[:3], "..."])
    return listed(rows) or ("else" if term.selector is None else f"{'not ' * term.negated}{name_of(term.selector)}")
