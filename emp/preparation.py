"""From what the user hands over (a model or a path, annotations or a path) to a bound problem."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyomo.core import Expression, Model, Objective

from emp.binding.binder import bind
from emp.binding.context import Binding, NeedsMutable, require_mutable
from emp.errors import EmpError, listed, refusals_as_errors, warning_text
from emp.inputs.construction import Construction, Serial, serial_of
from emp.inputs.data_file import instance_of, missing_data_warnings
from emp.inputs.model_file import LoadedModel, ModelFileError, line_span, load_model, users_code
from emp.inputs.overrides import Override, overridden, overrides_of, selections_of
from emp.language.parser import parse_file
from emp.language.passwords import masked
from emp.language.statements import Annotations, Discrete, Distributed, Listing, Name, Scenarios
from emp.options import Options
from emp.problem import Problem
from reformulations.expressions.evaluation import leaves

DEFAULT_INFO = "emp.info"
_RECURSION_LIMIT = 50_000  # expressions that were built in a loop nest deeply


@contextmanager
def prepared(model: Any, info: Any, options: Options) -> Iterator[Problem]:
    """The bound problem. Inside, overrides are in force and a pass's refusal becomes an EmpError."""
    with ExitStack() as stack:
        stack.enter_context(refusals_as_errors())
        stack.enter_context(_depth_as_error())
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
                problem = _warned(problem, _idle_overrides(problem, Construction(overrides)))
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
    sys.setrecursionlimit(max(limit, 20 * _RECURSION_LIMIT))
    try:
        return model.clone()
    finally:
        sys.setrecursionlimit(limit)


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
        return LoadedModel(instance_of(source, options.data), {}, was_abstract=True)


def _from_file(source: Any, annotations: Annotations, options: Options, overrides: list[Override]) -> Problem:
    """Build the model with the random Params mutable. Which they are may show only once it is built: then again."""
    guesses = {name.parts[-1].name.casefold() for name in _random_names(annotations)}
    construction = Construction(overrides, guesses)
    while True:
        try:
            loaded = _build(source, options, construction)
            lacking = missing_data_warnings(loaded.model) if loaded.was_abstract and options.data is None else []
            if mistaken := _settle_overrides(loaded.model, construction):
                construction = construction.again(spared=construction.spared | mistaken)
                continue
            problem = bind(annotations.statements, Binding(loaded.model, options, annotations.folder, loaded.namespace))
            idle = _idle_overrides(problem, construction)
            return _warned(problem, [*lacking, *_frozen_reads(problem, construction), *idle])
        except NeedsMutable as error:
            exact = construction.exact | {serial_of(param) for param in error.params}
            if exact == construction.exact:
                raise
            construction = construction.again(exact=exact)
        except ModelFileError:
            # A guess may have caught a namesake that a rule branches on. Without it, binding names the right ones.
            if construction.strict or not (construction.made_mutable or construction.applied):
                raise
            construction = construction.again(strict=True)


def _settle_overrides(model: Any, construction: Construction) -> set[tuple[int, Serial]]:
    """Apply what could not be applied during construction, and return the namesakes that were set by mistake."""
    selections = [selection for _, selection in selections_of(construction.overrides, model)]
    meant = {(number, serial_of(p)) for number, named in enumerate(selections) for p in named.distinct_components}
    if not construction.applied <= meant:
        return construction.applied - meant
    for number, (override, selection) in enumerate(zip(construction.overrides, selections, strict=True)):
        params = selection.distinct_components
        late = {id(param): param for param in params if (number, serial_of(param)) not in construction.applied}
        require_mutable(late.values(), override.name.span)
        mutable = [k for k in range(len(selection)) if selection.owner(k).mutable]
        for k in mutable:
            if id(selection.owner(k)) in late and (place := construction.read_at(selection.elements[k])):
                reason = f"the value of '{selection.element_name(k)}' is read here, before it can be set"
                hint = "attach its Block to the model before filling it, and set the Param by its own name"
                raise EmpError(reason, line_span(*place), hint)
        override.assign(selection.at(mutable))
    return set()


def _warned(problem: Problem, warnings: list[str]) -> Problem:
    return replace(problem, warnings=(*warnings, *problem.warnings))


def _frozen_reads(problem: Problem, construction: Construction) -> list[str]:
    by_line: dict[tuple[str, int], list[str]] = {}
    for param in problem.params:
        if place := construction.read_at(param):
            by_line.setdefault(place, []).append(param.name)
    return [
        warning_text(
            f"the value of the random {listed(names, 3)} is read{' here' * bool(place[1])} as the model is built, so "
            "whatever is computed from it stays the same in every scenario; use the Param itself, in an Expression",
            line_span(*place),
        )
        for place, names in by_line.items()
    ]


def _idle_overrides(problem: Problem, construction: Construction) -> list[str]:
    """A warning for each override of a mutable Param that nothing uses. An immutable one leaves no trace of its use."""
    if not construction.overrides or any(isinstance(statement, Scenarios) for statement in problem.statements):
        return []  # a scenario generator may read any Param
    written = problem.statements[0].span.source.text.casefold() if problem.statements else ""
    words, warnings = set(re.findall(r"\w+", written)), []
    used = set[int]().union(*problem.inventory.uses.values())
    for override, selection in selections_of(construction.overrides, problem.model):
        if any(not p.mutable or p.local_name.casefold() in words for p in selection.distinct_components):
            continue
        keys = {id(element) for element in selection.elements}
        if not used.isdisjoint(keys):
            continue
        bounds = (bound for var in problem.inventory.variables.values() for bound in (var.lower, var.upper))
        named = (e for e in problem.model.component_data_objects((Expression, Objective)) if e.expr is not None)
        if keys.isdisjoint(leaves(*bounds, *named)) and not any(map(construction.read_at, selection.elements)):
            warnings.append(warning_text(f"'{override.name}' is set, but nothing in the model depends on it"))
    return warnings


def _require_not_random(overrides: list[Override], problem: Problem) -> None:
    for override, selection in selections_of(overrides, problem.model):
        elements = selection.elements
        if not elements:
            raise EmpError(f"'{override.name}' has no elements to set", override.name.span)
        if all(id(element) in problem.random for element in elements):
            reason = f"'{override.name}' is random, so setting its value would change nothing"
            raise EmpError(reason, override.name.span, "change its distribution in the annotations")
