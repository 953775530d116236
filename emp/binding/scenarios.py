"""`scenarios`, `scenarioset`, `probability`, `random` and `tree`."""

from __future__ import annotations

from collections.abc import Sequence

from emp.binding.context import Binding
from emp.errors import EmpError
from emp.language.statements import Statement


def bind_scenarios(statements: Sequence[Statement], binding: Binding) -> list[object]:
    raise EmpError(f"the keyword '{statements[0].span.text}' is not supported yet", statements[0].span)
