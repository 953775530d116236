"""What a solve gives back."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from pyomo.core import Param

from emp.errors import EmpError

if TYPE_CHECKING:
    import pandas as pd

    from emp.solving import Answer

FORMAT = 1


@dataclass(eq=False, repr=False)
class Result:
    """Each public field is a key of the JSON document; the manual's page on results says what each holds."""

    format: int = FORMAT
    status: str = "unsolved"
    objective: float | None = None
    bound: float | None = None
    values: dict[str, float] = field(default_factory=dict)
    duals: dict[str, float] = field(default_factory=dict)
    stages: int = 1
    scenarios: int = 1
    chance: list[dict[str, Any]] = field(default_factory=list)
    risk: list[dict[str, Any]] = field(default_factory=list)
    soft: list[dict[str, Any]] = field(default_factory=list)
    disjunctions: list[dict[str, Any]] = field(default_factory=list)
    agents: list[dict[str, Any]] = field(default_factory=list)
    measures: dict[str, float | None] | None = None
    confidence: dict[str, float] | None = None
    certificate: dict[str, Any] | None = None
    diagnosis: dict[str, Any] | None = None
    convergence: list[dict[str, float | None]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    method: str = ""
    solver: str = ""
    seconds: dict[str, float] = field(default_factory=dict)
    _answer: Answer | None = None
    # What the words about a result depend on. Unlike `_answer`, these go with a copy.
    _is_evaluation: bool = False
    _is_sampled: bool = False
    _is_simulated: bool = False  # the point is on paths drawn from a tree that is too large to list
    _is_replicated: bool = False  # `confidence` is about the true optimum, and not a simulated policy's value

    def to_dict(self) -> dict[str, Any]:
        """The JSON document as plain Python. A number that is not finite becomes None."""
        return {key.name: _plain(getattr(self, key.name)) for key in fields(self) if not key.name.startswith("_")}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def frame(self, name: str, by: str = "node") -> pd.DataFrame:
        """The values of a Var, Expression, Param or Objective, or a Constraint's body and dual, in long form.

        There is a row per element and node, or with `by="scenario"` per element and scenario.
        """
        from emp.results.frames import frame_of

        return frame_of(self._solved(), name, by)

    def load(self) -> Any:
        """Write the stage-1 values into the model, and return it."""
        answer = self._solved()
        for var, value in _first_stage(answer):
            if not var.fixed:
                var.set_value(value if var.is_numeric_type() else bool(value), skip_validation=True)
        return answer.problem.model

    def export(self, target: str | os.PathLike[str], only: Sequence[str] = ()) -> None:
        """Save the values at every node as tables. `target` is a folder for CSV, NAME.xlsx, or a database URL."""
        from emp.results.export import export

        export(self, target, only)

    def report(self, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write one self-contained HTML page."""
        from emp.results.report.page import write_report

        write_report(self, path, title)

    def _repr_html_(self) -> str:
        from emp.results.report.page import notebook_html

        return notebook_html(self)

    def _solved(self) -> Answer:
        if self._answer is None and self.values:
            raise EmpError("this result was copied or came from another process, so it holds only its JSON keys")
        if self._answer is None or self._answer.outcome.point is None:
            raise EmpError(f"there is no solution: the status is '{self.status}'")
        return self._answer

    def __getstate__(self) -> dict[str, Any]:
        # The rest refers to the model's objects by identity, which a copy would not keep.
        return self.__dict__ | {"_answer": None}

    def __str__(self) -> str:
        from emp.results.summary import summary_text

        return summary_text(self)

    def __repr__(self) -> str:
        return f"<Result {self.status}, objective {self.objective}>"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _first_stage(answer: Answer) -> list[tuple[Any, float]]:
    problem, point = answer.problem, answer.outcome.point
    assert point is not None
    held = problem.inventory.all_variables.values()
    return [(var, float(point.evaluate(var, 1)) + 0.0) for var in held if problem.stages(var) == 1]


def result_of(answer: Answer) -> Result:
    problem, outcome, sign = answer.problem, answer.outcome, answer.problem.sign
    result = Result(
        status=outcome.status,
        objective=None if answer.objective is None else answer.objective + 0.0,
        bound=None if answer.bound is None else answer.bound + 0.0,
        stages=problem.tree.stages,
        scenarios=problem.tree.scenarios,
        certificate=answer.audit.summary() if answer.audit else None,
        warnings=list(dict.fromkeys(answer.warnings)),
        method=outcome.method,
        solver=outcome.solver,
        _answer=answer,
        _is_sampled=bool(problem.uncertainty.samples) and problem.tree.stages > 1,
        _is_simulated=outcome.point is not None and outcome.point.tree is not problem.tree,
    )
    for step in outcome.history:
        signed = {
            key: sign * value for key, value in step.items() if key in ("bound", "objective") and value is not None
        }
        result.convergence.append(step | signed)
    if outcome.confidence is not None:
        lower, upper = sorted(sign * end for end in outcome.confidence)
        result.confidence = {"lower": lower, "upper": upper}
    if outcome.point is not None and answer.audit is not None:
        mutable = (param for param in problem.model.component_objects(Param) if param.mutable)
        outcome.point.freeze(element for param in mutable for element in param.sparse_values())
        outcome.point.freeze(problem.inventory.variables.values())
        result.values = {problem.name_of(var): value for var, value in _first_stage(answer)}
        result.duals = {
            problem.name_of(row): sign * float(outcome.duals[id(row)][0]) + 0.0
            for row in problem.inventory.constraints
            if id(row) in outcome.duals and problem.stages(row) == 1
        }
        for key, report in answer.audit.reports.items():
            setattr(result, key, report)
    return result
