"""From what the user hands over (a model or a path, annotations or a path) to a bound problem."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pyomo.core import Model

from emp.binding.binder import bind
from emp.binding.context import Binding
from emp.errors import EmpError, refusals_as_errors
from emp.inputs.building import built_and_bound
from emp.inputs.cautions import idle_overrides
from emp.inputs.construction import Construction
from emp.inputs.data_file import instance_of
from emp.inputs.overrides import Override, apply_overrides, overridden, overrides_of, selections_of
from emp.language.parser import parse_file
from emp.language.passwords import masked
from emp.language.statements import Annotations
from emp.options import Options
from emp.problem import Problem

DEFAULT_INFO = "emp.info"
RECURSION_LIMIT = 50_000  # expressions that were built in a loop nest deeply


@contextmanager
def prepared(model: Any, info: Any, options: Options) -> Iterator[Problem]:
    """The bound problem. Inside, overrides are in force and a pass's refusal becomes an EmpError."""
    with ExitStack() as stack:
        stack.enter_context(refusals_as_errors())
        stack.enter_context(_depth_as_error())
        stack.callback(sys.setrecursionlimit, sys.getrecursionlimit())
        sys.setrecursionlimit(max(sys.getrecursionlimit(), RECURSION_LIMIT))
        overrides = overrides_of(options.set)
        if isinstance(model, str | os.PathLike):
            path = Path(model)
            annotations = annotations_of(
                path.with_name(DEFAULT_INFO) if info is None and path.is_file() else info, path
            )
            problem = built_and_bound(path, annotations, options, overrides)
        elif isinstance(model, Model):
            annotations = annotations_of(info)
            if not model.is_constructed():
                problem = built_and_bound(model, annotations, options, overrides)
            else:
                stack.enter_context(overridden(instance_of(model, options.data), overrides))
                problem = bind(annotations.statements, Binding(model, options, annotations.folder))
                problem = problem.with_warnings_first(idle_overrides(problem, Construction(overrides)))
        elif hasattr(model, "bind"):
            problem = model.bind(Annotations() if info is None else annotations_of(info), options)
        else:
            raise EmpError(f"the model must be a Pyomo model or the path of a file, not {type(model).__name__}")
        _require_not_random(overrides, problem)
        yield problem


@contextmanager
def _depth_as_error() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        reason = "an expression of the model is nested too deeply"
        raise EmpError(reason, hint="give a quantity that is built up in a loop a variable at each step") from None


def copy_of(model: Any) -> Any:
    """A clone. At the usual recursion limit, Pyomo's never ends on an expression that is a few hundred deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 20 * RECURSION_LIMIT))
    try:
        return model.clone()
    finally:
        sys.setrecursionlimit(limit)


def private_copy(model: Any, options: Options) -> Any:
    """A copy of a built model, with `set` applied for good. Anything else is built afresh in any case."""
    if isinstance(model, Model) and model.is_constructed():
        model = copy_of(model)
        apply_overrides(model, options.set)
    return model


def annotations_of(info: Any, model_file: Path | None = None) -> Annotations:
    if isinstance(info, Annotations):
        return info
    if info is None:
        # A missing model file is the better error, and loading it comes next.
        return Annotations() if model_file else parse_file(Path(DEFAULT_INFO))
    if not isinstance(info, str | os.PathLike):
        raise EmpError(f"the annotations must be a path or the result of emp.parse, not {type(info).__name__}")
    if isinstance(info, str) and (
        not info
        or "\n" in info
        or "://" in info
        or (" " in info and not os.path.exists(info) and not info.endswith(".info"))
    ):
        raise EmpError(f"there is no file {masked(info)[:60]!r}", hint="for annotations as text, pass emp.parse(text)")
    return parse_file(Path(info))


def _require_not_random(overrides: list[Override], problem: Problem) -> None:
    for override, selection in selections_of(overrides, problem.model):
        elements = selection.elements
        if not elements:
            raise EmpError(f"'{override.name}' has no elements to set", override.name.span)
        if all(id(element) in problem.random for element in elements):
            reason = f"'{override.name}' is random, so setting its value would change nothing"
            raise EmpError(reason, override.name.span, "change its distribution in the annotations")
