"""A small set of the user's rows and statements that cannot all hold.

Where the linear relaxation of plain rows is infeasible, HiGHS finds an irreducible set, with bounds and nodes. In any
other case parts of the user's problem are left out and it is solved again (Junker's QuickXplain), since a derived M
would hide the rows that it came from.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import highspy
import numpy as np

from emp.errors import listed, span_of
from emp.options import Options
from emp.problem import Problem
from emp.results.diagnosis.scenarios import outcome_text, subtree, suspects
from emp.rewriting import rewrite
from emp.solvers import highs
from emp.solvers.choice import choose
from emp.solvers.clock import Clock
from emp.solving import Answer
from reformulations.core import Formulation
from reformulations.disjunctive.choice import Choice
from reformulations.disjunctive.native import Native
from reformulations.expressions.evaluation import leaves
from reformulations.stochastic.chance import ChanceConstraint
from reformulations.stochastic.linear_program import compile_core
from reformulations.stochastic.matrices import by_stage, tile
from reformulations.stochastic.risk import Measure

MOST_SHOWN = 12
_FEW_SCENARIOS = 300
_IRREDUCIBLE_FROM_LP = 6  # HiGHS's iis_strategy: an elastic LP, then a deletion filter
_Bound = highspy.IisBoundStatus
_SIDES = {
    int(_Bound.kIisBoundStatusLower): [0],
    int(_Bound.kIisBoundStatusUpper): [1],
    int(_Bound.kIisBoundStatusBoxed): [0, 1],
}
T = TypeVar("T")


def conflict(answer: Answer, options: Options, clock: Clock) -> dict[str, Any]:
    problem = answer.problem
    problem.tree.require_listable()
    named = problem.tree.labels is not None
    statements = [spec for kind in (Native, Choice, ChanceConstraint, Measure) for spec in problem.specs_of(kind)]
    statements = [spec for spec in statements if not (isinstance(spec, Measure) and spec.result is None)]
    rows_alone = _part_of(problem, problem.hard_rows)
    trees = [subtree(problem.tree, suspects(problem.tree))] if problem.tree.scenarios > _FEW_SCENARIOS else []
    for tree in [*trees, problem.tree]:
        if (found := _by_highs(rows_alone.on_tree(tree), named, clock)) is not None:
            return found
    everything = [*problem.hard_rows, *statements]
    if problem.has_agents and not _is_infeasible(_part_of(problem, everything), options, clock):
        return {"text": "No conflict was found among the rows: it is the agents' own choices that cannot meet them."}
    kept = _smallest(everything, lambda parts: _is_infeasible(_part_of(problem, parts), options, clock), clock)
    return _described(problem, kept, named, options, clock)


def _part_of(problem: Problem, parts: Sequence[Any]) -> Problem:
    """The problem with no objective, and with only these rows and specs."""
    wanted = {id(part) for part in parts}
    constraints = [row for row in problem.inventory.constraints if id(row) in wanted or id(row) in problem.taken]
    specs = {
        step: kept for step, held in problem.specs.items() if (kept := [spec for spec in held if id(spec) in wanted])
    }
    return replace(problem, objective=None, inventory=replace(problem.inventory, constraints=constraints), specs=specs)


def _is_infeasible(problem: Problem, options: Options, clock: Clock) -> bool:
    core = rewrite(problem, Formulation(exact_measures=bool(problem.specs_of(Measure))))
    return choose(problem, core, options).run(clock, False).status == "infeasible"


def _smallest(parts: list[T], conflicts: Callable[[list[T]], bool], clock: Clock) -> list[T]:
    """A subset that still conflicts. No part of it can be left out, unless time ran out."""

    def needed(given: list[T], open_parts: list[T], has_grown: bool) -> list[T]:
        if clock.stopped or not open_parts:
            return open_parts
        if has_grown and conflicts(given):
            return []
        if len(open_parts) == 1:
            return open_parts
        first, second = open_parts[: len(open_parts) // 2], open_parts[len(open_parts) // 2 :]
        second = needed(given + first, second, True)
        return needed(given + second, first, bool(second)) + second

    return needed([], parts, True)


def _by_highs(problem: Problem, named: bool, clock: Clock) -> dict[str, Any] | None:
    core, tree = rewrite(problem), problem.tree
    core.rows = [row for row in core.rows if not core.form(row).nonlinear]
    program = compile_core(core)
    matrices = tile(program, tree)
    if (matrices.lower == np.inf).any() or (matrices.row_lower == np.inf).any() or not len(matrices.cost):
        return None
    solver = highs.new_highs({"iis_strategy": _IRREDUCIBLE_FROM_LP, "iis_time_limit": clock.remaining})
    highs.pass_matrices(solver, replace(matrices, integer=np.zeros_like(matrices.integer)))
    if highs.run(solver, clock) != highs.Status.kInfeasible:
        return None
    iis = solver.getIis()[1]
    if not iis.valid_ or not (len(iis.row_index_) or len(iis.col_index_)):
        return None
    in_rows, bound_kinds = np.zeros(len(matrices.row_lower)), np.full(len(matrices.cost), -1.0)
    in_rows[list(iis.row_index_)], bound_kinds[list(iis.col_index_)] = 1, list(iis.col_bound_)
    widths, heights = zip(*((stage.width, stage.height) for stage in program.stages), strict=True)
    ends = [by_stage(side, tree, list(widths)) for side in (matrices.lower, matrices.upper)]
    rows, bounds, elements, nodes = {}, {}, set(), set()
    tables = zip(
        core.by_stage(), by_stage(in_rows, tree, list(heights)), by_stage(bound_kinds, tree, list(widths)), strict=True
    )
    for stage, ((columns, own_rows), row_table, column_table) in enumerate(tables, start=1):
        for node, r in np.argwhere(row_table):
            row = own_rows[r]
            rows[problem.name_of(row.source) if not row.role else row.name] = (
                "" if row.role else _relation(problem, row.source)
            )
            elements |= _elements(problem, row.lower, row.body, row.upper)
            nodes.add((stage, int(node)))
        for node, k in np.argwhere(column_table >= 0):
            for side in _SIDES.get(int(column_table[node, k]), []):
                limit = ends[side][stage - 1][node, k]
                bounds[f"{problem.name_of(columns[k].var)} {('>=', '<=')[side]} {limit:.10g}"] = None
                elements |= _elements(problem, (columns[k].lower, columns[k].upper)[side])
                nodes.add((stage, int(node)))
    passed = {(s, int(tree.ancestors(t, s)[node])) for t, node in nodes for s in range(1, t)}
    outcomes = [outcome_text(tree, t, node, elements, named) for t, node in sorted(nodes - passed) if t > 1]
    return _report(rows, list(bounds), outcomes, not clock.stopped, "")


def _elements(problem: Problem, *expressions: Any) -> set[int]:
    return {problem.random[key] for key in leaves(*expressions) if key in problem.random}


def _relation(problem: Problem, row: Any) -> str:
    text = "" if problem.labels else " ".join(str(row.expr).split())
    return text if len(text) <= 90 else f"{text[:60]} ... {text[-25:]}"


def _described(problem: Problem, kept: list[Any], named: bool, options: Options, clock: Clock) -> dict[str, Any]:
    rows: dict[str, str] = {}
    held: list[Any] = []
    for part in kept:
        if isinstance(part, Native):
            rows[listed((component.name for component in part.components), 4)] = "the model's own logic"
        elif isinstance(part, Choice | ChanceConstraint | Measure):
            place = f" at {span.place}" if (span := span_of(part.origin)) else ""
            if isinstance(part, Choice):
                rows[f"disjunction of {listed((row.name for row in part.rows), 4)}"] = place.strip()
            elif isinstance(part, ChanceConstraint):
                rows[f"chance {part.name} {part.ratio:g}"] = place.strip()
            else:
                rows[part.name] = f"in {part.result.name}{place}"
            held += [part.subject, part.result] if isinstance(part, Measure) else [row.expr for row in part.rows]
        else:
            rows[problem.name_of(part)] = _relation(problem, part)
            held.append(part.expr)
    used = leaves(*held)
    variables = [var for key, var in problem.inventory.variables.items() if key in used or not kept]
    outcomes: list[str] = []
    tree, small = problem.tree, _part_of(problem, kept)
    if tree.stages > 1 and not (small.specs_of(ChanceConstraint) or small.specs_of(Measure)):

        def conflicts(scenarios: list[int]) -> bool:
            return bool(scenarios) and _is_infeasible(small.on_tree(subtree(tree, np.sort(scenarios))), options, clock)

        scenarios = _smallest(list(range(tree.scenarios)), conflicts, clock)
        if len(scenarios) <= MOST_SHOWN and _elements(problem, *held):
            outcomes = [outcome_text(tree, tree.stages, s, _elements(problem, *held), named) for s in scenarios]
    limits = [text for var in variables if (text := _domain_text(problem, var))]
    return _report(rows, limits, outcomes, not clock.stopped, "given ")


def _domain_text(problem: Problem, var: Any) -> str:
    name = problem.name_of(var)
    if var.fixed:
        return f"{name} fixed at {var.value:.10g}"
    sides = [f"{var.lower} <=" * var.has_lb(), name, f"<= {var.upper}" * var.has_ub(), "and whole" * var.is_integer()]
    return " ".join(filter(None, sides)) if var.has_lb() or var.has_ub() or var.is_integer() else ""


def _report(rows: dict[str, str], bounds: list[str], outcomes: list[str], minimal: bool, lead: str) -> dict[str, Any]:
    outcomes = list(dict.fromkeys(filter(None, outcomes)))
    lines = ["These cannot all hold" + (":" if minimal else " (time ran out, so fewer may do):")]
    for group in (
        [f"{name}: {text}" if text else name for name, text in rows.items()],
        [lead + bound for bound in bounds],
        [f"{'and ' * (k > 0)}when {outcome}" for k, outcome in enumerate(outcomes)],
    ):
        lines += [f"  {line}" for line in group[:MOST_SHOWN]]
        lines += [f"  ... and {len(group) - MOST_SHOWN:,} more"] * (len(group) > MOST_SHOWN)
    return {"rows": list(rows), "bounds": bounds, "scenarios": outcomes, "minimal": minimal, "text": "\n".join(lines)}
