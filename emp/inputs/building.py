"""Build a model file or an AbstractModel, as often as it takes to have the right Params mutable and set."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from emp.binding.binder import bind
from emp.binding.context import Binding, NeedsMutable, require_mutable
from emp.errors import EmpError
from emp.inputs.cautions import frozen_reads, idle_overrides
from emp.inputs.construction import Construction, Serial, serial_of
from emp.inputs.data_file import instance_of, missing_data_warnings
from emp.inputs.model_file import LoadedModel, ModelFileError, line_span, load_model, users_code
from emp.inputs.overrides import Override, selections_of
from emp.language.statements import Annotations, Discrete, Distributed, Listing, Name
from emp.options import Options
from emp.problem import Problem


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


def built_and_bound(source: Any, annotations: Annotations, options: Options, overrides: list[Override]) -> Problem:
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
            idle = idle_overrides(problem, construction)
            return problem.with_warnings_first([*lacking, *frozen_reads(problem, construction), *idle])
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
