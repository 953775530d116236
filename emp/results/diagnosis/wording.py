"""Rows, statements and domains as the user wrote them, and a conflict made of them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from emp.errors import listed, span_of
from emp.problem import Problem
from reformulations.disjunctive.choice import Choice
from reformulations.disjunctive.native import Native
from reformulations.expressions.evaluation import leaves
from reformulations.stochastic.chance import ChanceConstraint
from reformulations.stochastic.risk import Measure

MOST_SHOWN = 12


def part_text(problem: Problem, part: Any) -> tuple[str, str]:
    """The name of a row or spec, and what it says or where it stands."""
    if isinstance(part, Native):
        return listed((component.name for component in part.components), 4), "the model's own logic"
    if not isinstance(part, Choice | ChanceConstraint | Measure):
        text = "" if problem.labels else " ".join(str(part.expr).split())
        return problem.name_of(part), text if len(text) <= 90 else f"{text[:60]} ... {text[-25:]}"
    place = f"at {span.place}" if (span := span_of(part.origin)) else ""
    if isinstance(part, Choice):
        return f"disjunction of {listed(map(problem.name_of, part.rows), 4)}", place
    if isinstance(part, ChanceConstraint):
        return f"chance {part.name} {part.ratio:g}", place
    return part.name, f"in {problem.name_of(part.result)} {place}".strip()


def leaves_of(problem: Problem, parts: Iterable[Any]) -> dict[int, Any]:
    """The variables and Params in these rows and specs."""
    held: list[Any] = []
    for part in parts:
        if isinstance(part, Native):
            # What such components refer to is all that the model uses beyond its plain rows.
            plain = {id(row) for row in problem.inventory.constraints} | {id(problem.objective)}
            held += [leaf for key, used in problem.inventory.uses.items() if key not in plain for leaf in used.values()]
        elif isinstance(part, Measure):
            held += [part.subject, part.result]
        elif isinstance(part, Choice):
            held += [*(row.expr for row in part.rows), *(term.selector for term in part.terms)]
        elif isinstance(part, ChanceConstraint):
            held += [*(row.expr for row in part.rows), part.result]
        else:
            held.append(part.expr)
    return leaves(*(expr for expr in held if expr is not None))


def variables_among(problem: Problem, keys: Any) -> list[Any]:
    return [var for key, var in problem.inventory.all_variables.items() if key in keys]


def held_text(problem: Problem, var: Any) -> str:
    """Empty unless the model fixes the variable, or it is a decision that is being evaluated."""
    if var.fixed:
        return f"{problem.name_of(var)} fixed at {var.value:.10g}"
    return f"{problem.name_of(var)} held at {problem.decided[id(var)]:.10g}" if id(var) in problem.decided else ""


def domain_text(problem: Problem, var: Any) -> str:
    if not var.is_numeric_type():
        return ""
    name = problem.name_of(var)
    sides = [f"{var.lower} <= " * var.has_lb(), name, f" <= {var.upper}" * var.has_ub()]
    if var.has_lb() or var.has_ub():
        return "".join(sides) + " and whole" * var.is_integer()
    return f"{name} whole" * var.is_integer()


def described(
    rows: dict[str, str], bounds: Iterable[str], outcomes: Iterable[str], doubt: str, lead: str = ""
) -> dict[str, Any]:
    """`doubt` says why the set may not be minimal."""
    bounds, outcomes = (list(dict.fromkeys(filter(None, texts))) for texts in (bounds, outcomes))
    lines = [f"These cannot all hold ({doubt}, so fewer may do):" if doubt else "These cannot all hold:"]
    for group in (
        [f"{name}: {text}" if text else name for name, text in rows.items()],
        [lead + bound for bound in bounds],
        [f"{'and ' * (k > 0)}when {outcome}" for k, outcome in enumerate(outcomes)],
    ):
        lines += [f"  {line}" for line in group[:MOST_SHOWN]]
        lines += [f"  ... and {len(group) - MOST_SHOWN:,} more"] * (len(group) > MOST_SHOWN)
    return {"rows": list(rows), "bounds": bounds, "scenarios": outcomes, "minimal": not doubt, "text": "\n".join(lines)}
