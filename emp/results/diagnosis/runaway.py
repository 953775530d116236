"""The variables along which an unbounded objective improves.

For a linear problem they are those of a ray: the shortest direction that keeps every row and bound and lowers the cost.
For any other, they are the ones that move outwards when a wide box around everything is made wider still.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from emp.errors import listed
from emp.options import Options
from emp.rewriting import rewrite
from emp.solvers import highs
from emp.solvers.choice import choose
from emp.solvers.clock import Clock
from emp.solving import Answer
from reformulations.core import Column, Core
from reformulations.expressions.affine import is_number
from reformulations.stochastic.linear_program import compile_core
from reformulations.stochastic.matrices import Matrices, by_stage, tile
from reformulations.stochastic.tree import Floats

_BOXES = (1e6, 1e8)  # the second is for a problem that has no point in the first
_WIDER = 10


def runaway(answer: Answer, options: Options, clock: Clock) -> dict[str, Any]:
    problem = answer.problem
    core = rewrite(problem, answer.core.formulation)
    is_linear = not (any(core.nonlinear_parts()) or core.ordered_sets or problem.has_agents)
    moves = _along_a_ray(core, options, clock) if is_linear else _with_the_box(answer, options, clock)
    names = {
        word: [problem.name_of(column.var) for column, values in moves if not column.role and (sign * values > 0).any()]
        for word, sign in (("rise", 1), ("fall", -1))
    }
    parts = [f"{listed(held, 10)} {word}{'s' * (len(held) == 1)}" for word, held in names.items() if held]
    if not parts:
        return {"text": f"The variables that run away were not found{' in the time allowed' * clock.stopped}."}
    text = f"The objective improves without limit as {' and '.join(parts)}. Is a bound or a row missing?"
    return {"variables": list(dict.fromkeys(names["rise"] + names["fall"])), "text": text}


def _along_a_ray(core: Core, options: Options, clock: Clock) -> list[tuple[Column, Floats]]:
    program = compile_core(core)
    matrices = tile(program, core.tree)
    found = highs.solve_matrices(_shortest_ray(matrices), options, clock).x
    if found is None:
        return []
    ray = found[: len(matrices.cost)] - found[len(matrices.cost) :]
    ray[np.abs(ray) < 1e-9 * np.abs(ray).max()] = 0
    tables = by_stage(ray, core.tree, [stage.width for stage in program.stages])
    return [
        pair
        for (columns, _), table in zip(core.by_stage(), tables, strict=True)
        for pair in zip(columns, table.T, strict=True)
    ]


def _shortest_ray(matrices: Matrices) -> Matrices:
    """Minimise the sum of the rises and falls, with the cost down by one."""
    width, scale = len(matrices.cost), np.abs(matrices.cost).max()
    costly = np.flatnonzero(matrices.cost)
    columns, entries = np.append(matrices.columns, costly), np.append(matrices.entries, matrices.cost[costly] / scale)
    return Matrices(
        cost=np.ones(2 * width),
        offset=0.0,
        lower=np.zeros(2 * width),
        upper=np.where(np.isfinite(np.append(matrices.upper, matrices.lower)), 0.0, np.inf),
        integer=np.zeros(2 * width, dtype=bool),
        row_lower=np.append(np.where(np.isfinite(matrices.row_lower), 0.0, -np.inf), -np.inf),
        row_upper=np.append(np.where(np.isfinite(matrices.row_upper), 0.0, np.inf), -1.0),
        starts=2 * np.append(matrices.starts, len(columns)),
        columns=np.column_stack([columns, columns + width]).reshape(-1),
        entries=np.column_stack([entries, -entries]).reshape(-1),
    )


def _with_the_box(answer: Answer, options: Options, clock: Clock) -> list[tuple[Column, Floats]]:
    for size in _BOXES:
        if near := _in_a_box(answer, size, options, clock):
            far = _in_a_box(answer, _WIDER * size, options, clock)
            return [
                (column, np.where(np.abs(after) > np.maximum(2 * np.abs(before), math.sqrt(size)), after, 0))
                for (_, before), (column, after) in zip(near, far, strict=False)
            ]
    return []


def _in_a_box(answer: Answer, size: float, options: Options, clock: Clock) -> list[tuple[Column, Floats]]:
    core, open_columns = rewrite(answer.problem, answer.core.formulation), []
    for column in (column for column in core.columns.values() if not column.role):
        sides = [is_number(bound) and math.isinf(bound) for bound in (column.lower, column.upper)]
        if any(sides):
            open_columns.append(column)
            core.add_row(-size if sides[0] else None, column.var, size if sides[1] else None, "box", column.var)
    point = choose(answer.problem, core, replace(options, gap=1e-4)).run(clock, False).point
    if point is None:
        return []
    return [(column, point.by_node(column.var, column.stage)) for column in open_columns if column.var in point]
