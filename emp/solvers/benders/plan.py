"""When Benders decomposition applies, and a run of it from the first point to the Outcome."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emp.errors import EmpError, warning_text
from emp.options import Options
from emp.solvers import highs
from emp.solvers.benders.blocks import Block, first_stage, recourse_blocks
from emp.solvers.benders.bunching import suits_bunching
from emp.solvers.benders.cuts import Stalled
from emp.solvers.benders.log import Log
from emp.solvers.benders.master import Master
from emp.solvers.benders.pool import open_pool
from emp.solvers.benders.search import Search
from emp.solvers.benders.shares import Part, Share, cut_into_shares, pass_seconds
from emp.solvers.benders.starting import first_point
from emp.solvers.clock import Clock
from emp.solvers.outcome import Outcome, duals_of, point_of
from emp.solvers.plan import Plan
from reformulations.core import Core
from reformulations.errors import TooLarge, count_text
from reformulations.stochastic.linear_program import LinearProgram
from reformulations.stochastic.matrices import matrix_size
from reformulations.stochastic.tree import Floats, ScenarioTree

MAX_SUBPROBLEM_SIZE = 5_000_000  # nonzeros, rows and columns
MAX_VALUES = 400_000_000
_SPARE_SECONDS = 0.1  # by the shape's estimate


def obstacle(core: Core, program: LinearProgram) -> str:
    """Why the method does not apply, or nothing if it does."""
    if len(program.stages) == 1:
        return "the problem has only one stage"
    for ordered in core.ordered_sets:
        return f"'{getattr(ordered.source, 'name', ordered.source)}' needs a special ordered set"
    for column in core.columns.values():
        if column.integer and column.stage > 1:
            return f"'{column.name}' is integer in stage {column.stage}, and cuts describe only continuous recourse"
    for mean in core.expectations:
        return f"'{core.columns[id(mean.var)].name}' is in a row that spans the scenarios, so they do not separate"
    return ""


def require_room(program: LinearProgram, tree: ScenarioTree) -> None:
    tree.require_listable()
    values = sum(tree.size(tree.stage_of(element)) for element in tree.elements)
    for t, stage in enumerate(program.stages, start=1):
        values += tree.size(t) * (stage.width + stage.height + len(stage.entries.positions))
    scenarios = count_text(tree.scenarios)
    if values > MAX_VALUES:
        raise TooLarge(
            f"with {scenarios} scenarios Benders decomposition would hold {count_text(values)} values of variables, "
            f"rows and random data, and the limit is {MAX_VALUES:,}"
        )
    if (size := matrix_size(program, tree) // tree.size(2)) > MAX_SUBPROBLEM_SIZE:
        raise TooLarge(
            f"with {scenarios} scenarios each subproblem of Benders decomposition has {count_text(size)} nonzeros, "
            f"rows and columns, and the limit is {MAX_SUBPROBLEM_SIZE:,}"
        )


def plan_benders(core: Core, program: LinearProgram, options: Options, most_passes: float = math.inf) -> Plan:
    if reason := obstacle(core, program):
        raise EmpError(f"the method 'benders' does not apply: {reason}", hint="use --method extensive")
    require_room(program, core.tree)
    blocks = recourse_blocks(program)

    def run(clock: Clock, tight: bool) -> Outcome:
        with clock.phase("solve"):
            return _solve(core, program, blocks, options, clock, tight, most_passes)

    return Plan("benders", "highs", tuple(_description(program, core.tree, blocks)), run)


def _description(program: LinearProgram, tree: ScenarioTree, blocks: Sequence[Block]) -> list[str]:
    kind = "mixed-integer" if program.has_integers else "linear"
    unit = "scenario" if tree.stages == 2 else "node of stage 2, with all that follows it"
    lines = [f"stage 1 is a {kind} master problem, and there is a subproblem for each {unit}"]
    if len(blocks) > 1:
        lines.append(f"each subproblem falls into {len(blocks)} separate blocks, which get their own cuts")
    if bunched := sum(map(suits_bunching, blocks)):
        where = "" if bunched == len(blocks) else f" in {bunched} of them"
        lines.append(f"the recourse is fixed{where}, so scenarios share bases and pivots for as long as that pays")
    if bunched < len(blocks):
        lines.append(f"HiGHS solves {'the others' if bunched else 'the subproblems'}, each from its last basis")
    return lines


def _solve(
    core: Core,
    program: LinearProgram,
    blocks: Sequence[Block],
    options: Options,
    clock: Clock,
    tight: bool,
    most_passes: float,
) -> Outcome:
    tree, outcome = core.tree, Outcome("unsolved", "benders", "highs")
    first = first_stage(program, tree)
    whole = highs.with_integral_bounds(first)
    for lower, upper in ((whole.lower, whole.upper), (whole.row_lower, whole.row_upper)):
        if ((lower > upper + 1e-9) | (lower == math.inf) | (upper == -math.inf)).any():
            return replace(outcome, status="infeasible")
    settings = {
        "primal_feasibility_tolerance": 1e-8 if tight else 1e-7,
        "dual_feasibility_tolerance": 1e-10 if tight else 1e-9,
        **options.options,
    }
    settings["primal_feasibility_tolerance"] = _number(settings, "primal_feasibility_tolerance")
    log = Log(core.sign, options, clock, most_passes)
    start, fraction = first_point(program, tree, whole, blocks, settings, options, clock, log.of_sample)
    shares = cut_into_shares(blocks, tree, range(tree.size(2)), settings, program.has_integers)
    with open_pool(shares, options) as pool:
        search = Search(Master(first, options, clock), pool, clock, log.record)
        spare = int(min(10, _SPARE_SECONDS / pass_seconds(blocks, tree))) if options.gap <= Options.gap else 0
        outcome.status = search.run(start, fraction, options.gap, spare=spare)
        if outcome.status == "unsolved" and clock.stopped and search.salvage(start):
            outcome.status = "feasible"
        try:
            parts = [] if search.x is None else pool.map(Share.solution, search.x, clock)
        except Stalled as stall:
            outcome.status, search.x, search.message = "unsolved", None, f"the decomposition stalled: {stall}"
    shares.clear()  # frees their bases before the answer is put together
    outcome.history, outcome.bound = log.history, search.bound if math.isfinite(search.bound) else None
    if outcome.status in ("feasible", "unsolved"):
        outcome.warnings.append(warning_text(search.message))
    if search.x is not None:
        decisions, duals = _assembled(program, tree, blocks, parts)
        outcome.point, outcome.objective = point_of(core, [search.x[None], *decisions]), search.value
        if outcome.status == "optimal" and search.duals is not None and not program.has_integers:
            outcome.duals = duals_of(core, [search.duals[None], *duals])
    return outcome


def _number(settings: Mapping[str, Any], name: str) -> float:
    return float(highs.new_highs(settings).getOptionValue(name)[1])


def _assembled(
    program: LinearProgram, tree: ScenarioTree, blocks: Sequence[Block], parts: list[Part]
) -> tuple[list[Floats], list[Floats]]:
    """By later stage, the decisions and the duals at all nodes. The parts are used up, to save memory."""
    later = list(enumerate(program.stages[1:], start=2))
    decisions = [np.empty((stage.width, tree.size(t))) for t, stage in later]
    duals = [np.empty((stage.height, tree.size(t))) for t, stage in later]
    while parts:
        part = parts.pop()
        block = blocks[part.block]
        for k, nodes in enumerate(part.nodes):
            is_run = (np.diff(nodes) == 1).all()
            for tables, held, found in ((decisions, block.columns, part.decisions), (duals, block.rows, part.duals)):
                place = (held[k], slice(nodes[0], nodes[-1] + 1)) if is_run else np.ix_(held[k], nodes)
                tables[k][place] = found[k].T
    return [table.T for table in decisions], [table.T for table in duals]
