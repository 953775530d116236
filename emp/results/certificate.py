"""Check an answer against the user's own model and annotations.

It evaluates their expressions as written, at every node, with integers rounded, and uses nothing that a rewrite or an
expansion made. A violation is relative to the row's size: its largest term or side, or 1 if that is more.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import SumExpression

from emp.options import Options
from emp.problem import Problem
from emp.solvers.clock import Clock
from emp.solvers.outcome import Outcome
from reformulations.expressions.evaluation import Expr, Values
from reformulations.stochastic.point import Point

TOLERANCE = 1e-6


@dataclass(eq=False)
class Audit:
    """One answer's check in progress. Each pass's checker adds to it."""

    problem: Problem
    outcome: Outcome
    point: Point
    options: Options
    clock: Clock
    objective: float | None = None  # the true objective of the point, in the model's own sense
    max_violation: float = 0.0
    worst: str = ""
    checked: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # faults that are no violation of a row
    reports: dict[str, Any] = field(default_factory=dict)  # for the Result, by its key

    @property
    def passed(self) -> bool:
        return self.max_violation <= TOLERANCE and not self.failures

    @property
    def faults(self) -> list[str]:
        violated = [f"{self.worst} is violated by {self.max_violation:.3g}"] if self.max_violation > TOLERANCE else []
        return violated + self.failures

    def note(self, violation: Values, what: Any, prefix: str = "") -> None:
        """Record the violations of a component, or of something described in words. NaN counts as infinite."""
        worst = violation if violation.__class__ is float else float(np.max(violation, initial=0.0))
        if not worst <= self.max_violation:
            self.max_violation = worst if worst == worst else np.inf
            self.worst = prefix + (what if isinstance(what, str) else f"'{self.problem.name_of(what)}'")
            if np.size(violation) > 1:
                self.worst += f" at node {int(np.argmax(violation))}"

    def charge(self, cost: float) -> None:
        """Worsen the objective."""
        self.objective = (self.objective or 0.0) + self.problem.sign * cost

    def sides(self, row: Any, stage: int) -> tuple[Values, Values, Values]:
        """By how much a Constraint's body is below its lower side and above its upper side, and the row's size."""
        lower, body, upper = row.to_bounded_expression()
        return self._sides(lower, body, upper, stage)

    def _sides(self, lower: Expr, body: Expr, upper: Expr, stage: int) -> tuple[Values, Values, Values]:
        total: Values = 0.0
        size: Values = 1.0
        larger: Any = max if stage == 1 else np.maximum
        for term in _terms(body):
            value = self.point.evaluate(term, stage)
            total, size = total + value, larger(size, abs(value))
        with np.errstate(invalid="ignore"):
            below = -np.inf if lower is None else self.point.evaluate(lower, stage) - total
            above = -np.inf if upper is None else total - self.point.evaluate(upper, stage)
        return below, above, size

    def violation(self, row: Any, stage: int) -> Values:
        """A Constraint's violation at each node of a stage, relative to its size."""
        return _relative(*self.sides(row, stage))

    def violation_of(self, lower: Expr, body: Expr, upper: Expr, stage: int) -> Values:
        return _relative(*self._sides(lower, body, upper, stage))

    def summary(self) -> dict[str, Any]:
        return {
            "max_violation": self.max_violation,
            "worst": self.worst or None,
            "tolerance": TOLERANCE,
            "passed": self.passed,
            "checked": self.checked,
        }


def _relative(below: Values, above: Values, size: Values) -> Values:
    with np.errstate(invalid="ignore"):
        return np.maximum(np.maximum(below, above), 0.0) / size


def _terms(body: Expr) -> list[Expr]:
    while getattr(body, "is_named_expression_type", bool)():
        body = body.expr
    return list(body.args) if isinstance(body, SumExpression) else [body]


def certify(problem: Problem, outcome: Outcome, options: Options, clock: Clock) -> Audit:
    assert outcome.point is not None
    point = outcome.point
    audit = Audit(problem, outcome, point, options, clock)
    for row in problem.hard_rows:
        audit.note(audit.violation(row, problem.stages(row)), row)
    for var in problem.inventory.variables.values():
        _check_variable(audit, var)
    listed = point.tree is problem.tree
    audit.checked.append(f"every row, bound and integer at every {'node' if listed else 'simulated node'}")
    if problem.objective is not None:
        audit.objective = point.mean(problem.objective.expr)
    for step, specs in problem.specs.items():
        step.check(audit, specs)
    if audit.objective is not None:
        audit.checked.append("the objective, recomputed")
        if not np.isfinite(audit.objective):
            audit.failures.append("the objective has no finite value there")
    return audit


def _check_variable(audit: Audit, var: Any) -> None:
    lower, upper, point = var.lower, var.upper, audit.point
    if var.fixed or var in point:
        if lower is not None or upper is not None:
            stage = point.stage_of(lower, var, upper) if audit.problem.params else 1
            audit.note(audit.violation_of(lower, var, upper, stage), var, "a bound of ")
        if var.is_integer():
            values = point.evaluate(var, point.stage_of(var))
            audit.note(np.abs(values - np.round(values)), var, "the integrality of ")
        if id(var) in audit.problem.decided:
            given = audit.problem.decided[id(var)]
            audit.note(audit.violation_of(given, var, given, 1), var, "the given value of ")
    else:
        audit.failures.append(f"'{var.name}' has no value")
