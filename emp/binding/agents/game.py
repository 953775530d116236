"""The statements about agents, taken together."""

from __future__ import annotations

from collections.abc import Sequence

from emp.binding.context import Binding
from emp.errors import EmpError, suggestion
from emp.language.statements import ModelType

MODEL_TYPES = ("mcp", "nlp", "mip", "minlp")


def bind_agents(statements: Sequence[ModelType], binding: Binding) -> list[object]:
    for statement in statements:
        kind = statement.kind
        if kind.text not in MODEL_TYPES:
            raise EmpError(
                f"there is no model type '{kind.span.text}'", kind.span, suggestion(kind.text, MODEL_TYPES, "use:")
            )
        if kind.text == "mcp":
            raise EmpError("the model type 'mcp' is not supported yet", kind.span)
    return []
