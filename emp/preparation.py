"""From what the user hands over (a model or a path, annotations or a path) to a bound problem."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyomo.core import Model

from emp.binding.binder import bind
from emp.binding.context import Binding, NeedsMutable
from emp.errors import EmpError, listed, refusals_as_errors, warning_text
from emp.inputs.construction import Construction
from emp.inputs.model_file import LoadedModel, ModelFileError, instance_of, line_span, load_model, users_code
from emp.inputs.overrides import Override, overridden, overrides_of
from emp.language.parser import parse_file
from emp.language.statements import Annotations, Discrete, Distributed, Listing, Name
from emp.options import Options
from emp.problem import Problem

DEFAULT_INFO = "emp.info"
_RECURSION_LIMIT = 50_000  # expressions that were built in a loop nest deeply


@contextmanager
def prepared(model: Any, info: Any, options: Options) -> Iterator[Problem]:
    """The bound problem. Inside, overrides are in force and a pass's refusal becomes an EmpError."""
    with ExitStack() as stack:
        stack.enter_context(refusals_as_errors())
        stack.callback(sys.setrecursionlimit, sys.getrecursionlimit())
        sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION_LIMIT))
        overrides = overrides_of(options.set)
        if isinstance(model, str | os.PathLike):
            path = Path(model)
            annotations = annotations_of(
                path.with_name(DEFAULT_INFO) if info is None and path.is_file() else info, path
            )
            problem = _from_file(path, annotations, options, overrides)
        elif isinstance(model, Model):
            annotations = annotations_of(info)
            if not model.is_constructed():
                problem = _from_file(model, annotations, options, overrides)
            else:
                stack.enter_context(overridden(instance_of(model, options.data), overrides))
                problem = bind(annotations.statements, Binding(model, options, annotations.folder))
        elif hasattr(model, "bind"):
            problem = model.bind(Annotations() if info is None else annotations_of(info), options)
        else:
            raise EmpError(f"the model must be a Pyomo model or the path of a file, not {type(model).__name__}")
        _require_not_random(overrides, problem)
        yield problem


def annotations_of(info: Any, model_file: Path | None = None) -> Annotations:
    if isinstance(info, Annotations):
        return info
    if info is None:
        # A missing model file is the better error, and loading it comes next.
        return Annotations() if model_file else parse_file(Path(DEFAULT_INFO))
    if not isinstance(info, str | os.PathLike):
        raise EmpError(f"the annotations must be a path or the result of emp.parse, not {type(info).__name__}")
    if isinstance(info, str) and (
        not info or "\n" in info or (" " in info and not os.path.exists(info) and not info.endswith(".info"))
    ):
        raise EmpError(f"there is no file {info[:60]!r}", hint="for annotations as text, pass emp.parse(text)")
    return parse_file(Path(info))


def _random_names(annotations: Annotations) -> Iterator[Name]:
    for statement in annotations.statements:
        if isinstance(statement, Discrete):
            yield from statement.names
        elif isinstance(statement, Distributed):
            yield statement.name
        elif isinstance(statement, Listing) and statement.keyword == "random":
            yield from statement.names[::2]


def _build(source: Any, options: Options, construction: Construction) -> LoadedModel:
    if isinstance(source, Path):
        return load_model(source, options.data, construction)
    with construction.watching(), users_code("the AbstractModel", construction):
        return LoadedModel(instance_of(source, options.data), {})


def _from_file(source: Any, annotations: Annotations, options: Options, overrides: list[Override]) -> Problem:
    """Build the model with the random Params mutable. Which they are may show only once it is built: then again."""
    guesses = {name.parts[-1].name.casefold() for name in _random_names(annotations)}
    construction = Construction(overrides, guesses)
    while True:
        try:
            loaded = _build(source, options, construction)
            if _settle_overrides(loaded.model, construction):
                binding = Binding(loaded.model, options, annotations.folder, loaded.namespace)
                return _with_frozen_reads(bind(annotations.statements, binding), construction)
            construction = Construction(overrides, guesses, construction.exact, strict=True)
        except NeedsMutable as error:
            exact = construction.exact | {param.name for param in error.params}
            if exact == construction.exact:
                raise
            construction = Construction(overrides, guesses, exact, construction.strict)
        except ModelFileError:
            # A guess may have caught a namesake that a rule branches on. Without it, binding names the right ones.
            if construction.strict or not (construction.made_mutable or construction.applied):
                raise
            construction = Construction(overrides, guesses, construction.exact, strict=True)


def _settle_overrides(model: Any, construction: Construction) -> bool:
    """Apply what could not be applied during construction. False if a namesake was overridden by mistake."""
    meant = set()
    for number, override in enumerate(construction.overrides):
        selection = override.select(model)
        for param in selection.distinct_components:
            meant.add((number, id(param)))
            if param.mutable:  # the file itself may have assigned to it later
                override.assign(selection.within(param))
            elif (number, id(param)) not in construction.applied:
                raise NeedsMutable.about([param], override.name.span)
    return construction.strict or construction.applied <= meant


def _with_frozen_reads(problem: Problem, construction: Construction) -> Problem:
    by_line: dict[tuple[str, int], list[str]] = {}
    for param in problem.params:
        if id(param) in construction.reads:
            by_line.setdefault(construction.reads[id(param)], []).append(param.name)
    warnings = [
        warning_text(
            f"the value of the random {listed(names, 3)} is read here as the model is built, so whatever is computed "
            "from it stays the same in every scenario; use the Param itself, in an Expression",
            line_span(*place),
        )
        for place, names in by_line.items()
    ]
    return replace(problem, warnings=(*warnings, *problem.warnings))


def _require_not_random(overrides: list[Override], problem: Problem) -> None:
    for override in overrides:
        if all(id(element) in problem.random for element in override.select(problem.model).elements):
            reason = f"'{override.name}' is random, so setting its value would change nothing"
            raise EmpError(reason, override.name.span, "change its distribution in the annotations")
