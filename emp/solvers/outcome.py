"""What a method or a solver gives back. Objectives and bounds here are those of the core, which minimises."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from reformulations.core import Core
from reformulations.stochastic.point import Point
from reformulations.stochastic.tree import Floats, ScenarioTree

SUCCESSES = ("optimal", "locally_optimal", "solved")


@dataclass(eq=False)
class Solution:
    """A solver's answer to `Matrices`. `duals` is the derivative of the optimum by each row's binding side."""

    status: str
    x: Floats | None = None
    objective: float | None = None
    bound: float | None = None
    duals: Floats | None = None
    message: str = ""  # why it stopped early


@dataclass(eq=False)
class Outcome:
    """A method's answer to a core."""

    status: str
    method: str
    solver: str
    point: Point | None = None
    objective: float | None = None
    bound: float | None = None
    duals: dict[int, Floats] = field(default_factory=dict)  # id of the user's row -> its dual per unit of probability
    warnings: list[str] = field(default_factory=list)
    history: list[dict[str, float | None]] = field(default_factory=list)  # iteration, seconds, bound, objective
    confidence: tuple[float, float] | None = None  # on `objective`, where that is simulated
    details: dict[str, Any] = field(default_factory=dict)  # for the certificate's passes


def point_of(core: Core, tables: list[Floats], tree: ScenarioTree | None = None) -> Point:
    """The point with `tables[t - 1][node, k]` for the k-th column of stage t, on the core's tree or another."""
    point = Point(tree or core.tree, core.random)
    for stage, ((columns, _), table) in enumerate(zip(core.by_stage(), tables, strict=True), start=1):
        point.assign_stage(stage, columns, table)
    return point


def duals_of(core: Core, tables: list[Floats]) -> dict[int, Floats]:
    """The user's rows' duals, from `tables[t - 1][node, r]` for the first so many stages."""
    return {
        id(row.source): table[:, r]
        for (_, rows), table in zip(core.by_stage(), tables, strict=False)
        for r, row in enumerate(rows)
        if not row.role
    }


def within_gap(objective: float, bound: float, gap: float) -> bool:
    return objective - bound <= gap * max(1.0, abs(objective)) + 1e-9 * abs(objective)
