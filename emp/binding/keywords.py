"""The one table that sends each keyword to its binder and its pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from emp.binding.context import Binder, each
from emp.binding.inventory import Inventory
from emp.binding.random_data import bind_random
from emp.binding.sampling import bind_sampling
from emp.binding.stages import bind_stage
from reformulations.core import Core

if TYPE_CHECKING:
    from emp.results.certificate import Audit


@dataclass(frozen=True, eq=False)
class Pass:
    """`apply` rewrites the core by the specs. `check` audits an answer against them, sharing no formula with it."""

    name: str
    apply: Callable[[Core, Sequence[Any]], None]
    check: Callable[[Audit, Sequence[Any]], None]
    found_in: Callable[[Inventory], list[Any]] = lambda inventory: []  # specs that the model itself holds


@dataclass(frozen=True)
class Keyword:
    """A keyword with no pass describes the tree, which only the expansions know."""

    bind: Binder
    rewrite: Pass | None = None


PASSES: tuple[Pass, ...] = ()

# In lower case, and in the order in which the binders run.
KEYWORDS: dict[str, Keyword] = {
    **dict.fromkeys(["randvar", "jrandvar"], Keyword(each(bind_random))),
    **dict.fromkeys(["sample", "correlation", "setseed"], Keyword(bind_sampling)),
    "stage": Keyword(each(bind_stage)),
}
