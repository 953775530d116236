"""`disjunction` and `default`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.core import BooleanVar, Constraint, ConstraintList, Var

from emp.binding.context import Binding
from emp.binding.indices import Key
from emp.binding.names import Selection, pair_by_index
from emp.errors import EmpError, listed
from emp.language import statements as st
from reformulations.disjunctive.choice import DEFAULT_EPS, Choice, Term
from reformulations.disjunctive.implication import Method


def bind_disjunctions(statements: Sequence[st.Disjunctive], binding: Binding) -> list[Choice]:
    default = Method("chull"), DEFAULT_EPS
    specs: list[Choice] = []
    for statement in statements:
        with binding.collecting():
            method = default if statement.method is None else _method(statement.method)
            if statement.keyword == "default":
                default = method
            else:
                specs += _choices(statement, *method, binding)
    return specs


def _method(written: st.Method) -> tuple[Method, float]:
    for number in written.numbers[:2]:
        if number.value <= 0:
            raise EmpError(
                f"a number after '{written.name.span.text}' must be above 0, not {number.span.text}", number.span
            )
    kind, numbers = written.name.text, [number.value for number in written.numbers]
    if kind == "chull" and len(numbers) == 1 and numbers[0] < 1:
        return Method(kind), numbers[0]
    size, eps = numbers[0] if numbers else None, numbers[1] if numbers[1:] else DEFAULT_EPS
    return Method(kind, bound=size) if kind == "chull" else Method(kind, big_m=size), eps


def _choices(statement: st.Disjunctive, method: Method, eps: float, binding: Binding) -> list[Choice]:
    clauses = statement.clauses
    selectors = [_selector(clause, binding) for clause in clauses]
    rows = [[_rows(literal, binding) for literal in clause.rows] for clause in clauses]
    if len(clauses) == 1 and selectors[0] is None:
        hint = "add an 'else' term, or name a binary variable in place of '*'"
        raise EmpError("a single term with '*' would only drop its rows", statement.span, hint)
    named = [selection for selection in selectors if selection is not None]
    every = [selection for own in rows for selection in own]
    leader = next((selection for selection in named if selection.is_indexed), None)
    keys = leader.keys if leader is not None else [()] if named else _shared_keys(every, binding)
    variables = [_aligned(selection, leader, len(keys)) for selection in selectors]
    split = [[_split(selection, keys, leader) for selection in own] for own in rows]
    choices = []
    for k, key in enumerate(keys):
        terms = []
        for clause, own, variable in zip(clauses, split, variables, strict=True):
            holding, failing = (
                tuple(
                    row
                    for literal, part in zip(clause.rows, own, strict=True)
                    if literal.denied == denied
                    for row in part[k]
                )
                for denied in (False, True)
            )
            negated = clause.selector is not None and clause.selector.denied
            terms.append(Term(holding, failing, variable[k], negated, clause.selector is None))
        choices.append(Choice(tuple(terms), method, eps, key, statement.span))
    return choices


def _selector(clause: st.Clause, binding: Binding) -> Selection | None:
    if clause.selector is None or isinstance(clause.selector.item, st.Star):
        return None
    name = clause.selector.item
    if binding.select(name).kind is Constraint:
        reason = f"'{name}' is a row, but a term starts with its selector"
        raise EmpError(reason, name.span, "put a binary variable before it, or * for a new one")
    selection = binding.select(name, Var, BooleanVar, role="a selector")
    for var in selection.elements if selection.kind is Var else ():
        if not (var.is_integer() and var.has_lb() and var.has_ub() and var.lb >= 0 and var.ub <= 1):
            raise EmpError(f"the selector '{var.name}' is not binary", name.span, "declare it with within=pyo.Binary")
    binding.expressions += selection.elements
    return selection


def _rows(literal: st.Literal, binding: Binding) -> Selection:
    assert isinstance(literal.item, st.Name)
    selection = binding.select(literal.item, Constraint, role="what a term lists")
    binding.take_rows(selection, "disjunction", shareable=True)
    return selection


def _shared_keys(selections: list[Selection], binding: Binding) -> list[Key]:
    """With only `*` for selectors: the one index set of bare names, or else the one empty index."""
    if not selections or not all(selection.is_indexed and selection.elements for selection in selections):
        return [()]
    components = [selection.components[0] for selection in selections]
    first = components[0].index_set()
    # Each ConstraintList numbers its own rows, so two of one length share nothing.
    if any(
        isinstance(c, ConstraintList) or (c.index_set() is not first and c.index_set() != first) for c in components
    ):
        return [()]
    if all(selection.is_bare for selection in selections):
        return list(dict.fromkeys(key for selection in selections for key in selection.keys))
    if len(selections[0]) > 1 and all(selection.keys == selections[0].keys for selection in selections):
        bare = ".".join(part.name for part in selections[0].name.parts)
        text = f"for one per index, write the names with no indices, as in {bare}, or use an indexed binary"
        binding.warn(f"all these rows go into one disjunction; {text}", selections[0].name.span)
    return [()]


def _aligned(selection: Selection | None, leader: Selection | None, count: int) -> list[Any]:
    if selection is None:
        return [None] * count
    if leader is None or selection is leader:
        return selection.elements
    return [selection.elements[k] for k in pair_by_index(leader, selection)]


def _split(rows: Selection, keys: list[Key], leader: Selection | None) -> list[list[Any]]:
    """The rows of each disjunction, by their leading indices."""
    if not rows.is_indexed or keys == [()]:
        return [rows.elements] * len(keys)
    readings = [(keys, rows.keys)] + ([] if leader is None else [(leader.free_keys, rows.free_keys)])
    strays: list[str] = []
    for own_keys, row_keys in readings:
        width = min(map(len, [*own_keys, *row_keys]), default=0)
        by_lead: dict[Key, list[Any]] = {key[:width]: [] for key in own_keys}
        stray = [row for row, key in zip(rows.elements, row_keys, strict=True) if key[:width] not in by_lead]
        if not stray:
            for row, key in zip(rows.elements, row_keys, strict=True):
                by_lead[key[:width]].append(row)
            return [by_lead[key[:width]] for key in own_keys]
        strays = strays or [row.name for row in stray]
    raise EmpError(
        f"no element of the selector '{leader.name if leader else '*'}' has the leading indices of {listed(strays)}",
        rows.name.span,
        "index the rows by the selector's Set first, or name just the rows that are meant",
    )
