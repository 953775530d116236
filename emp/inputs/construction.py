"""Step in while a model file builds its Params.

Pyomo folds an immutable Param into the expressions that use it, so a random Param must be made mutable, and a `--set`
applied, before the next line of the file runs. Pyomo has no hook for that, so two of its methods are wrapped meanwhile.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any

from pyomo.core import Model, Param, Var
from pyomo.core.base.param import ParamData

from emp.errors import EmpError
from emp.inputs.overrides import Override

_ONE_AT_A_TIME = threading.RLock()
_LIBRARIES = ("pyomo", "emp", "reformulations", "numpy", "pandas", "importlib", "runpy", "contextlib")


def is_users(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__", "")).partition(".")[0]
    filename = frame.f_code.co_filename
    return package not in _LIBRARIES and not filename.startswith("<") and "site-packages" not in Path(filename).parts


@dataclass(eq=False)
class Construction:
    """A first try makes every Param mutable whose own name is in `guesses`, in any case; `exact` has full names."""

    overrides: list[Override]
    guesses: set[str] = field(default_factory=set)
    exact: set[str] = field(default_factory=set)
    strict: bool = False  # match letter case, and apply an override only to a Param of that very name
    made_mutable: list[Any] = field(default_factory=list)
    applied: set[tuple[int, int]] = field(default_factory=set)  # (place among the overrides, id of the Param)
    reads: dict[int, tuple[str, int]] = field(default_factory=dict)  # id of an element -> where its value was taken

    def _matches(self, written: str, actual: str) -> bool:
        return written == actual if self.strict else written.casefold() == actual.casefold()

    def _wants_mutable(self, param: Any) -> bool:
        if param.name in self.exact:
            return True
        # A Block that is built before it is attached gives its Params only the end of their full names.
        if not isinstance(param.model(), Model) and any(name.endswith(f".{param.name}") for name in self.exact):
            return True
        return not self.strict and param.local_name.casefold() in self.guesses

    def _apply_overrides(self, param: Any) -> None:
        for number, override in enumerate(self.overrides):
            if param.parent_block() is None or not self._matches(override.name.parts[-1].name, param.local_name):
                continue
            selection = None
            with suppress(EmpError):  # it may be meant for a Param that comes later
                selection = override.select(param.model())
            if selection is not None and any(component is param for component in selection.components):
                override.assign(selection.within(param))
                self.applied.add((number, id(param)))

    def _note_read(self, element: Any, frame: FrameType | None) -> None:
        while frame is not None and not is_users(frame):
            if frame.f_code in (Var.construct.__code__, Override.assign.__code__):
                return  # a starting value freezes nothing, and neither does our own look
            frame = frame.f_back
        if frame is not None:
            self.reads.setdefault(id(element), (frame.f_code.co_filename, frame.f_lineno))

    @contextmanager
    def watching(self) -> Iterator[None]:
        with _ONE_AT_A_TIME:
            construct, call = Param.construct, ParamData.__call__
            thread = threading.get_ident()

            def watched_construct(param: Any, data: Any = None) -> None:
                fresh = not param._constructed and threading.get_ident() == thread
                if fresh and not param.mutable and self._wants_mutable(param):
                    param._mutable = True
                    self.made_mutable.append(param)
                construct(param, data)
                if fresh:
                    self._apply_overrides(param)

            def watched_call(element: Any, *arguments: Any, **keywords: Any) -> Any:
                if id(element) not in self.reads and getattr(element.parent_component(), "mutable", False):
                    self._note_read(element, sys._getframe(1))
                return call(element, *arguments, **keywords)

            Param.construct, ParamData.__call__ = watched_construct, watched_call
            try:
                yield
            finally:
                Param.construct, ParamData.__call__ = construct, call
