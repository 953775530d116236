"""Run a model file and find its model."""

from __future__ import annotations

import inspect
import linecache
import logging
import os
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from pyomo.core import AbstractModel, ConcreteModel, Model

from emp.errors import Diagnostic, EmpError, Source, Span, listed
from emp.inputs.construction import Construction, is_users
from emp.inputs.data_file import instance_of
from emp.inputs.text import read_bytes

BUILDERS = ("build_model", "create_model", "pyomo_create_model")
_MODULE_NAME = "_emp_model"
_SCRIPT = "__emp_script__"
_NOT_PYTHON = {
    ".info": "give the model first, then the annotations",
    ".dat": "give the model first, and its data with --data",
    ".ipynb": "in a notebook, call emp.solve(model, emp.parse(text))",
    ".gms": "the annotations are those of GAMS, but the model must be written in Pyomo",
}


class ModelFileError(EmpError):
    """The user's own code raised. The exception is the `__cause__`."""


@dataclass(frozen=True)
class LoadedModel:
    model: Any
    namespace: dict[str, Any]
    was_abstract: bool = False


@dataclass(eq=False)
class _Script:
    """A model file's surroundings as it left them."""

    path: Path
    module: ModuleType
    folder: Path
    standing_in: Path
    neighbours: dict[str, ModuleType] = field(default_factory=dict)


def as_in_its_file(namespace: Mapping[str, Any]) -> AbstractContextManager[None]:
    """For calling a function of a model file later: it finds the neighbours and the folder that the file had."""
    return _as_a_script(namespace[_SCRIPT]) if _SCRIPT in namespace else nullcontext()


def load_model(path: Path, data: Any, construction: Construction) -> LoadedModel:
    code = read_bytes(path)
    if path.suffix.lower() in _NOT_PYTHON:
        raise EmpError(
            f"'{path}' is given as the model, but is not a Python file", hint=_NOT_PYTHON[path.suffix.lower()]
        )
    import pyomo.environ  # noqa: F401  (a file that imports only pyomo.core may still use plugins)

    module, start = ModuleType(_MODULE_NAME), Path.cwd()
    module.__file__ = str(path.absolute())
    script = vars(module)[_SCRIPT] = _Script(path, module, path.resolve().parent, start)
    with _as_a_script(script), construction.watching(), users_code(str(path), construction):
        exec(compile(code, str(path), "exec", dont_inherit=True), module.__dict__)
        found = _find_model(module.__dict__, path)
        script.standing_in = Path.cwd()
        os.chdir(start)  # the path of the data is relative to where the user stood
        model = instance_of(found, data)
    return LoadedModel(model, module.__dict__, model is not found)


def _find_model(namespace: dict[str, Any], path: Path) -> Any:
    if isinstance(namespace.get("model"), Model):
        return namespace["model"]
    for name in BUILDERS:
        if callable(namespace.get(name)):
            return _built_by(namespace[name], name, path)
    models = {id(value): name for name, value in namespace.items() if isinstance(value, AbstractModel | ConcreteModel)}
    if len(models) == 1:
        return namespace[next(iter(models.values()))]
    found = f"has several models ({listed(models.values())})" if models else "has no Pyomo model"
    hint = "call yours 'model', or return it from build_model(); code under if __name__ == '__main__' does not run"
    if type(namespace.get("model")).__module__.startswith("pyomo.core.kernel"):
        hint = "pyomo.kernel is not supported: build a ConcreteModel or an AbstractModel from pyomo.environ"
    raise EmpError(f"'{path}' {found}", hint=hint)


def _built_by(builder: Any, name: str, path: Path) -> Any:
    parameters = inspect.signature(builder).parameters.values()
    required = [p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if required and name != "pyomo_create_model":
        reason = f"{name}() in '{path}' needs arguments ({listed(p.name for p in required)})"
        raise EmpError(reason, hint=f"give them defaults, or add a line: model = {name}(...)")
    model = builder(**{parameter.name: None for parameter in required})  # Pyomo passes its options there
    if not isinstance(model, Model):
        raise EmpError(
            f"{name}() in '{path}' returned {type(model).__name__}, not a Pyomo model", hint="return the model"
        )
    return model


@contextmanager
def _as_a_script(script: _Script) -> Iterator[None]:
    """Let the file import its neighbours, afresh each time, and leave no trace of them or of bytecode."""
    folder, start = script.folder, Path.cwd()
    before, arguments, bytecode = dict(sys.modules), sys.argv, sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    sys.path_importer_cache.pop(str(folder), None)
    # A neighbour that was imported earlier would hand over a model built without our changes, or an older one.
    hidden = {name: sys.modules.pop(name) for name, loaded in before.items() if _is_neighbour(name, loaded, folder)}
    sys.modules.update({**script.neighbours, _MODULE_NAME: script.module})
    sys.argv, sys.dont_write_bytecode = [str(script.path)], True
    try:
        os.chdir(script.standing_in)
        yield
    finally:
        sys.argv, sys.dont_write_bytecode = arguments, bytecode
        os.chdir(start)
        if str(folder) in sys.path:
            sys.path.remove(str(folder))
        for name, loaded in list(sys.modules.items()):
            if name == _MODULE_NAME or (loaded is not before.get(name) and _is_neighbour(name, loaded, folder)):
                script.neighbours[name] = sys.modules.pop(name)
        sys.modules.update(hidden)


def _is_neighbour(name: str, module: Any, folder: Path) -> bool:
    top = name.partition(".")[0]
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    if not file or top in ("__main__", "emp", "reformulations") or not file.startswith(str(folder)):
        return False
    return Path(file).is_relative_to(folder) and Path(file).relative_to(folder).parts[0] in (top, f"{top}.py")


@contextmanager
def users_code(name: str, construction: Construction | None = None) -> Iterator[None]:
    """Turn an exception in the user's code into an error at their line, with none of our frames or Pyomo's."""
    pyomo_log = logging.getLogger("pyomo.core")

    def not_a_repeat(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR or sys.exc_info()[1] is None  # Pyomo logs an error, then raises it

    pyomo_log.addFilter(not_a_repeat)
    try:
        yield
    except EmpError:
        raise
    except (Exception, SystemExit) as error:
        raise ModelFileError.of([_diagnosis(error, name, construction)]) from error
    finally:
        pyomo_log.removeFilter(not_a_repeat)


def line_span(filename: str, line: int) -> Span | None:
    linecache.checkcache(filename)
    lines = linecache.getlines(filename)
    if not 0 < line <= len(lines):
        return None
    start, text = sum(map(len, lines[: line - 1])), lines[line - 1]
    return Span(Source(filename, "".join(lines)), start + len(text) - len(text.lstrip()), start + len(text.rstrip()))


def _diagnosis(error: BaseException, name: str, construction: Construction | None) -> Diagnostic:
    frames = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__) if is_users(f)]
    message = f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        frames.append((error.filename, error.lineno))
        message = f"{type(error).__name__}: {error.msg}"
    hints = [f"called from {filename}:{line}" for filename, line in dict.fromkeys(reversed(frames[:-1]))][:5]
    mutable = construction.made_mutable if construction else []
    quoted = re.search(r"\((.*)\) to bool|\((.*)\) to (?:float|int)", str(error), re.DOTALL)  # Pyomo's wording
    words = set(re.findall(r"\w+", quoted[0])) if quoted else set()
    blamed = [param for param in mutable if param.local_name in words]
    if isinstance(error, SystemExit):
        message, hints = "the model file exits", ["put code that runs or exits under if __name__ == '__main__':"]
    elif "to bool" in message and blamed:
        message = f"the random Param '{blamed[0].name}' is used in a condition"
        if blamed[0].is_indexed():
            hints.insert(0, "to branch on an element of it that is not random, write pyo.value(...) around that")
        cause = "an 'if' (or min, max, and, or) runs once, as the model is built, so it cannot follow each outcome"
        hints.insert(0, f"{cause}; use pyo.Expr_if(condition, a, b), or a disjunction")
    elif "Implicit conversion" in message and blamed:
        message = f"the random Param '{blamed[0].name}' is turned into a plain number"
        hints.insert(0, "a number cannot follow each outcome; use Pyomo's functions, such as pyo.exp for math.exp")
    elif mutable and isinstance(error, TypeError) and re.search("ScalarParam|ParamData", message):
        names = listed(dict.fromkeys(param.local_name for param in mutable), 3)
        hints.insert(
            0, f"a random Param ({names}) is not a plain number; use Pyomo's functions, such as pyo.exp, on it"
        )
    span = line_span(*frames[-1]) if frames else None
    return Diagnostic(message if span else f"while building '{name}': {message}", span, "\n".join(hints))
