"""`--set NAME=VALUE`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pyomo.core import Param

from emp.binding.context import NeedsMutable
from emp.binding.names import Names, Selection
from emp.errors import EmpError
from emp.language.statements import Name
from emp.language.tokens import read_name


@dataclass(frozen=True)
class Override:
    name: Name
    value: Any

    def select(self, model: Any) -> Selection:
        return Names(model).select(self.name).require(Param, role="what is set")

    def assign(self, selection: Selection) -> None:
        for k, (param, key) in enumerate(zip(selection.components, selection.keys, strict=True)):
            index = key[len(key) - (param.dim() or len(key)) :] if param.is_indexed() else None
            current = selection.elements[k]
            current = current(exception=False) if hasattr(current, "parent_component") else current
            if isinstance(self.value, str) and isinstance(current, Real):
                reason = f"'{selection.element_name(k)}' is a number, so it cannot be set to '{self.value}'"
                raise EmpError(reason, self.name.span, "write a number with a decimal point, such as 2.5")
            try:
                _store(param, index, self.value)
            except (ValueError, TypeError):
                reason = (
                    f"{self.value!r} is not allowed for '{selection.element_name(k)}' (its domain is {param.domain})"
                )
                raise EmpError(reason, self.name.span) from None


def _store(param: Any, index: Any, value: Any) -> None:
    param._constructed = None  # which is what lets an immutable Param take a value
    try:
        if param.is_indexed():
            param[index] = value
        else:
            param.set_value(value)
    finally:
        param._constructed = True


def overrides_of(settings: Mapping[str, Any]) -> list[Override]:
    overrides = [Override(read_name(str(name), "--set"), value) for name, value in settings.items()]
    for override in overrides:
        if not isinstance(override.value, Real | str) or (
            isinstance(override.value, float) and math.isnan(override.value)
        ):
            hint = "give one number for it, and set elements one by one, as in demand[north]"
            raise EmpError(f"'{override.name}' cannot be set to {override.value!r}", override.name.span, hint)
    return overrides


def _mutable_selection(model: Any, override: Override) -> Selection:
    selection = override.select(model)
    if frozen := [param for param in selection.components if not param.mutable]:
        raise NeedsMutable.about(frozen, override.name.span)
    return selection


def apply_overrides(model: Any, settings: Mapping[str, Any]) -> None:
    """Set mutable Params of a built model for good."""
    for override in overrides_of(settings):
        override.assign(_mutable_selection(model, override))


@contextmanager
def overridden(model: Any, overrides: list[Override]) -> Iterator[None]:
    """Set mutable Params of a built model, and put their values back afterwards."""
    before: list[tuple[Any, Any]] = []
    try:
        for override in overrides:
            selection = _mutable_selection(model, override)
            before += [(element, element._value) for element in selection.elements]
            override.assign(selection)
        yield
    finally:
        for element, value in reversed(before):
            element._value = value  # it may have had no value, which set_value cannot restore
