"""`scenarios`, `scenarioset`, `probability`, `random` and `tree`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from emp.binding.context import Binding
from emp.binding.random_data import normalised
from emp.errors import EmpError
from emp.language.statements import Name, Scenarios, Statement
from emp.language.tokens import read_name
from reformulations.stochastic.tree import Paths


def bind_scenarios(statements: Sequence[Statement], binding: Binding) -> list[object]:
    for statement in statements:
        if not (isinstance(statement, Scenarios) and isinstance(statement.source, Name)):
            raise EmpError(f"this form of '{statement.span.text}' is not supported yet", statement.span)
        name = statement.source.parts[0].name
        frame = binding.options.tables.get(name, binding.namespace.get(name))
        if not hasattr(frame, "columns"):
            raise EmpError(f"there is no DataFrame '{name}'", statement.source.span)
        headers = [header for header in frame.columns if header not in ("scenario", "probability")]
        elements: list[int] = []
        for header in headers:
            with binding.collecting():
                elements += binding.declare_random(binding.select(read_name(header, name)), statement.span)
        weights = (
            frame["probability"].to_numpy(float) if "probability" in frame else np.full(len(frame), 1 / len(frame))
        )
        probability = normalised(weights, binding, statement.span)
        values = frame[headers].to_numpy(float)
        binding.sources.append(Paths(tuple(elements), values, probability, origin=statement.span))
    return []
