"""What ties the scenarios of a problem together, other than decisions: `chance` and the risk statements."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core import Objective, Var, value
from pyomo.core.expr.visitor import replace_expressions

from emp.binding.context import Binding
from emp.binding.keywords import KEYWORDS
from emp.binding.names import pair_by_index
from emp.language.statements import Chance, Listing, Name, Statement
from emp.problem import Problem
from reformulations.expressions.affine import Splitter, is_number
from reformulations.expressions.evaluation import Expr, leaves

_RISK_KEYWORDS = ("expectedvalue", "cvarup", "cvarlo", "cvar", "varup", "varlo", "var")


@dataclass(frozen=True, eq=False)
class Summary:
    """A figure over all scenarios. `of` is what a risk statement measures, and `result` the Var that receives it."""

    statement: Statement
    of: Expr = None
    result: Any = None


def summaries_of(problem: Problem) -> list[Summary]:
    binding, summaries = Binding(problem.model), []
    for statement in problem.statements:
        if isinstance(statement, Chance):
            last = statement.items[-1]
            named = binding.select(last) if isinstance(last, Name) else None
            results = named.elements if named is not None and named.kind is Var else [None]
            summaries += [Summary(statement, result=result) for result in results]
        elif isinstance(statement, Listing) and statement.keyword in _RISK_KEYWORDS:
            if len(statement.names) < 2:
                summaries.append(Summary(statement))
                continue
            of, results = (binding.select(name) for name in statement.names[:2])
            partners = pair_by_index(results, of)
            summaries += [
                Summary(statement, of.elements[k], r) for k, r in zip(partners, results.elements, strict=True)
            ]
    return summaries


def without_summaries(problem: Problem, summaries: list[Summary]) -> Problem | Statement:
    """An equivalent problem that has none of them, or else a statement that makes a difference.

    A result that nothing uses or limits is only a report. A mean that the objective takes with a fixed coefficient
    can be replaced there by what it is the mean of, since the objective's own mean is optimised.
    """
    if not summaries:
        return problem
    form = Splitter(problem.random)(0.0 if problem.objective is None else problem.objective.expr)
    used = set(leaves(*(s.of for s in summaries if s.of is not None), *(term for _, term in form.nonlinear)))
    used.update(*(held for key, held in problem.inventory.uses.items() if key != id(problem.objective)))
    folded = {}
    for summary in summaries:
        key = id(summary.result)
        if summary.of is None or key in used or key in problem.decided or _is_limited(summary, problem):
            return summary.statement
        if key in form.coefficients:
            if summary.statement.keyword != "expectedvalue" or not is_number(form.coefficients[key]):
                return summary.statement
            folded[key] = summary.of
    objective = problem.objective
    if folded:
        objective = Objective(expr=replace_expressions(objective.expr, folded), sense=objective.sense)
        objective.construct()
    passes = {KEYWORDS[summary.statement.keyword].rewrite for summary in summaries}
    specs = {step: held for step, held in problem.specs.items() if step not in passes}
    return replace(problem, objective=objective, specs=specs)


def _is_limited(summary: Summary, problem: Problem) -> bool:
    """Whether the result's domain or bounds can cut off a value that the measure could have."""
    if summary.result.fixed or not summary.result.is_continuous():
        return True
    if any(key in problem.random for key in leaves(summary.result.lower, summary.result.upper)):
        return True
    (least, most), (lower, upper) = _range(summary.of, problem), _range(summary.result, problem)
    return least < lower or most > upper


def _range(expr: Expr, problem: Problem) -> tuple[float, float]:
    if id(expr) in problem.random:
        outcomes = problem.tree.support(problem.random[id(expr)])[0]
        return float(outcomes.min()), float(outcomes.max())
    if not expr.is_variable_type() or any(key in problem.random for key in leaves(expr.lower, expr.upper)):
        return -math.inf, math.inf
    return -math.inf if expr.lower is None else value(expr.lower), math.inf if expr.upper is None else value(expr.upper)


def recording_variables(problem: Problem, candidates: dict[int, Any], results: set[int]) -> list[int]:
    """The stage-1 variables that are no decisions: one defined from results, or an objective that is a worst case."""
    objective, uses = problem.objective, problem.inventory.uses
    while getattr(objective, "is_named_expression_type", bool)():
        objective = objective.expr
    if not results and id(objective) not in candidates:
        return []
    holders: dict[int, list[Any]] = {}
    for row in problem.inventory.constraints:
        for key in uses[id(row)].keys() & candidates.keys():
            holders.setdefault(key, []).append(row)
    records = []
    for row in problem.hard_rows:
        if row.equality and not results.isdisjoint(uses[id(row)]):
            alone = [key for key in uses[id(row)] if len(holders.get(key, [])) == 1]
            records += alone if len(alone) == 1 else []
    # An objective variable that is alone in stage 1 is the decision itself.
    for row in holders.get(id(objective), []):
        if not results.isdisjoint(uses[id(row)]) or (problem.stages(row) > 1 and len(candidates) > 1):
            records.append(id(objective))
    return list(dict.fromkeys(records))
