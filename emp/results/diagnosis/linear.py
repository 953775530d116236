"""An irreducible set of rows, bounds and nodes, where the linear relaxation is infeasible.

The dual simplex method ends with a Farkas proof: multipliers y for which the least that the rows allow y'Ax to be is
more than the bounds allow (A'y)'x to be. It is a row of a basis's inverse, so its rows and bounds are independent but
for one, and none can be left out. HiGHS's own IIS search is not used: on a large model it heeds no time limit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from emp.problem import Problem
from emp.results.diagnosis.scenarios import outcome_text
from emp.results.diagnosis.wording import described, domain_text, held_text, part_text, variables_among
from emp.rewriting import rewrite
from emp.solvers import highs
from emp.solvers.clock import Clock
from reformulations.expressions.evaluation import leaves
from reformulations.stochastic.linear_program import compile_core
from reformulations.stochastic.matrices import Matrices, by_stage, tile
from reformulations.stochastic.tree import Floats

_NOISE = 1e-9
_LOWER, _UPPER, _BOTH = 1, 2, 3


def _proof(matrices: Matrices, clock: Clock) -> tuple[Floats, Floats] | None:
    """Which rows take part, and which sides of each column's bounds."""
    in_rows, sides = np.zeros(len(matrices.row_lower)), np.zeros(len(matrices.cost))
    if (crossed := np.flatnonzero(matrices.lower > matrices.upper)).size:
        sides[crossed[0]] = _BOTH
        return in_rows, sides
    if (ray := _hopeless_row(matrices)) is None and (ray := _dual_ray(matrices, clock)) is None:
        return None
    terms = np.repeat(ray, np.diff(matrices.starts)) * matrices.entries
    slope, size = (np.bincount(matrices.columns, part, len(sides)) for part in (terms, np.abs(terms)))
    rows, columns = np.flatnonzero(ray), np.flatnonzero(np.abs(slope) > _NOISE * size)
    least = ray[rows] @ np.where(ray > 0, matrices.row_lower, matrices.row_upper)[rows]
    most = slope[columns] @ np.where(slope > 0, matrices.upper, matrices.lower)[columns]
    if not least > most:
        return None
    in_rows[rows], sides[columns] = 1, np.where(slope[columns] > 0, _UPPER, _LOWER)
    return in_rows, sides


def _hopeless_row(matrices: Matrices) -> Floats | None:
    """The proof from the shortest row that its own variables' bounds rule out, which needs no solver."""
    lengths, entries = np.diff(matrices.starts), matrices.entries
    owner = np.repeat(np.arange(len(lengths)), lengths)
    for sign, side in ((1, matrices.row_lower), (-1, matrices.row_upper)):
        ends = np.where(sign * entries > 0, matrices.upper[matrices.columns], matrices.lower[matrices.columns])
        terms = sign * entries * np.where(entries == 0, 0, ends)
        most, size = (np.bincount(owner, part, len(lengths)) for part in (terms, np.abs(terms)))
        if (short := np.flatnonzero(most + 1e-6 * np.maximum(size, 1) < sign * side)).size:
            return sign * (np.arange(len(lengths)) == short[lengths[short].argmin()]).astype(float)
    return None


def _dual_ray(matrices: Matrices, clock: Clock) -> Floats | None:
    solver = highs.new_highs({"presolve": "off", "solver": "simplex"})
    highs.pass_matrices(solver, replace(matrices, integer=np.zeros_like(matrices.integer)))
    if highs.run(solver, clock) != highs.Status.kInfeasible or not solver.getDualRayExist()[1]:
        return None
    return np.array(solver.getDualRay()[2])


def _earliest_proof(matrices: Matrices, counts: list[int], clock: Clock) -> tuple[Floats, Floats] | None:
    """From as few of the first stages as will do. Stage t has `counts[t - 1]` rows over all its nodes."""
    proof, stage = _proof(matrices, clock), np.repeat(np.arange(1, len(counts) + 1), counts)
    too_few = 1
    while proof is not None and (last := stage[proof[0] > 0].max(initial=1)) > too_few + 1 and not clock.stopped:
        middle = (too_few + last) // 2
        lower = np.where(stage <= middle, matrices.row_lower, -np.inf)
        upper = np.where(stage <= middle, matrices.row_upper, np.inf)
        if (shorter := _proof(replace(matrices, row_lower=lower, row_upper=upper), clock)) is None:
            too_few = middle
        proof = shorter or proof
    return proof


def linear_conflict(problem: Problem, named: bool, clock: Clock) -> dict[str, Any] | None:
    """`problem` has plain rows only. `named` says whether the user gave the scenarios names."""
    core, tree = rewrite(problem), problem.tree
    core.rows = [row for row in core.rows if not core.form(row).nonlinear]
    program = compile_core(core)
    matrices = tile(program, tree)
    if (matrices.lower == np.inf).any() or (matrices.row_lower == np.inf).any() or not len(matrices.cost):
        return None
    counts = [stage.height * tree.size(t) for t, stage in enumerate(program.stages, start=1)]
    if (proof := _earliest_proof(matrices, counts, clock)) is None:
        return None
    in_rows, sides = proof
    widths, heights = [stage.width for stage in program.stages], [stage.height for stage in program.stages]
    ends = [by_stage(side, tree, widths) for side in (matrices.lower, matrices.upper)]
    rows: dict[str, str] = {}
    bounds: list[str] = []
    used: set[int] = set()
    nodes: set[tuple[int, int]] = set()
    tables = zip(core.by_stage(), by_stage(in_rows, tree, heights), by_stage(sides, tree, widths), strict=True)
    for stage, ((columns, own_rows), row_table, column_table) in enumerate(tables, start=1):
        for r in np.flatnonzero(row_table.any(axis=0)):
            row = own_rows[r]
            if not row.role:
                rows.update([part_text(problem, row.source)])
            elif row.role == "given value":
                bounds.append(held_text(problem, row.source))
            else:  # a bound that is learnt after the decision, or that of a fixed variable
                bounds.append(domain_text(problem, row.source))
            used.update(leaves(row.lower, row.body, row.upper))
        nodes.update((stage, int(node)) for node in np.flatnonzero(row_table.any(axis=1)))
        for node, k in np.argwhere(column_table):
            for side in {_LOWER: [0], _UPPER: [1], _BOTH: [0, 1]}[column_table[node, k]]:
                limit = ends[side][stage - 1][node, k]
                bounds.append(f"{problem.name_of(columns[k].var)} {('>=', '<=')[side]} {limit:.10g}")
                used.update(leaves((columns[k].lower, columns[k].upper)[side]))
                nodes.add((stage, int(node)))
    bounds += [held_text(problem, var) for var in variables_among(problem, used) if var.fixed]
    elements = {problem.random[key] for key in used & problem.random.keys()}
    passed = {(s, int(tree.ancestors(t, s)[node])) for t, node in nodes for s in range(1, t)}
    outcomes = [outcome_text(tree, t, node, elements, named) for t, node in sorted(nodes - passed) if t > 1]
    return described(rows, bounds, outcomes if elements else [], "")
