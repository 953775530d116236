"""A small set of the user's rows and statements that cannot all hold.

Where the linear relaxation of plain rows is infeasible, its proof gives an irreducible set, with bounds and nodes. In
any other case parts of the user's problem are left out and it is solved again (Junker's QuickXplain), since a derived M
would hide the rows that it came from.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from emp.errors import EmpError
from emp.options import Options
from emp.problem import Problem
from emp.results.diagnosis import wording
from emp.results.diagnosis.linear import linear_conflict
from emp.results.diagnosis.scenarios import outcome_text, subtree, suspects
from emp.rewriting import rewrite
from emp.solvers.choice import choose
from emp.solvers.clock import Clock
from emp.solving import Answer
from reformulations.core import Formulation
from reformulations.disjunctive.choice import Choice
from reformulations.disjunctive.native import Native
from reformulations.errors import Refusal
from reformulations.expressions.evaluation import leaves
from reformulations.stochastic.chance import ChanceConstraint
from reformulations.stochastic.risk import Measure

_FEW_SCENARIOS = 300
T = TypeVar("T")


class _Trials:
    """Solves parts of the problem. Only a proof counts as a conflict; a trial with no verdict is remembered."""

    def __init__(self, options: Options, clock: Clock) -> None:
        self.options, self.clock, self.undecided = options, clock, False

    def conflicts(self, problem: Problem) -> bool:
        try:
            core = rewrite(problem, Formulation(exact_measures=bool(problem.specs_of(Measure))))
            outcome = choose(problem, core, self.options).run(self.clock, False)
        except (EmpError, Refusal):  # such as a measure that needs the bound from a row that was left out
            self.undecided = True
            return False
        self.undecided |= outcome.status == "unsolved"
        return outcome.status == "infeasible"

    @property
    def doubt(self) -> str:
        return "time ran out" if self.clock.stopped else "not every part could be tried" * self.undecided


def conflict(answer: Answer, options: Options, clock: Clock) -> dict[str, Any]:
    problem = answer.problem
    named, rows = problem.tree.labels is not None, problem.hard_rows
    pathwise = [*rows, *problem.specs_of(Native), *problem.specs_of(Choice)]
    spanning = [*problem.specs_of(ChanceConstraint), *(m for m in problem.specs_of(Measure) if m.result is not None)]
    # What conflicts in a few scenarios conflicts in the tree, unless it is about all of them at once.
    if problem.tree.scenarios > _FEW_SCENARIOS:
        few = problem.on_tree(suspects(problem.tree))
        if (found := linear_conflict(_part_of(few, rows), named, clock)) is not None:
            return found
        if (trials := _Trials(options, clock)).conflicts(_part_of(few, pathwise)):
            return _narrowed(few, pathwise, named, trials)
    problem.tree.require_listable()
    if (found := linear_conflict(_part_of(problem, rows), named, clock)) is not None:
        return found
    if (trials := _Trials(options, clock)).conflicts(_part_of(problem, pathwise + spanning)):
        return _narrowed(problem, pathwise + spanning, named, trials)
    if trials.doubt:
        return {"text": f"The cause was not found: {trials.doubt}."}
    if problem.has_agents:
        return {"text": "No conflict was found among the rows: it is the agents' own choices that cannot meet them."}
    return {"text": "No conflict was found among the rows. Is the objective, or a soft row, undefined where they hold?"}


def _part_of(problem: Problem, parts: Sequence[Any]) -> Problem:
    """The problem with no objective, and with only these rows and specs."""
    wanted = {id(part) for part in parts}
    constraints = [row for row in problem.inventory.constraints if id(row) in wanted or id(row) in problem.taken]
    specs = {
        step: kept for step, held in problem.specs.items() if (kept := [spec for spec in held if id(spec) in wanted])
    }
    return replace(problem, objective=None, inventory=replace(problem.inventory, constraints=constraints), specs=specs)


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


def _narrowed(problem: Problem, parts: list[Any], named: bool, trials: _Trials) -> dict[str, Any]:
    """`parts` are known to conflict."""
    clock, tree = trials.clock, problem.tree
    kept = _smallest(parts, lambda some: trials.conflicts(_part_of(problem, some)), clock)
    small = _part_of(problem, kept)
    variables = wording.variables_among(problem, used := wording.leaves_of(problem, kept))
    if not kept:  # then some variable has no value in its own domain
        everything = list(problem.inventory.variables.values())
        variables = _smallest(everything, lambda some: trials.conflicts(_with_only(small, some)), clock)
    doubt = trials.doubt
    used |= leaves(*(side for var in variables if var.is_numeric_type() for side in (var.lower, var.upper)))
    elements = {problem.random[key] for key in used.keys() & problem.random.keys()}
    outcomes: list[str] = []
    if elements and tree.stages > 1 and not (small.specs_of(ChanceConstraint) or small.specs_of(Measure)):

        def conflicts(scenarios: list[int]) -> bool:
            return bool(scenarios) and trials.conflicts(small.on_tree(subtree(tree, np.sort(scenarios))))

        scenarios = _smallest(list(range(tree.scenarios)), conflicts, clock)
        if len(scenarios) <= wording.MOST_SHOWN:
            outcomes = [outcome_text(tree, tree.stages, scenario, elements, named) for scenario in scenarios]
    variables = [
        var
        for var in variables
        if var.fixed or not (kept and var.is_numeric_type() and var.is_binary()) or id(var) in problem.decided
    ]
    limits = [wording.held_text(problem, var) for var in variables]
    limits += [
        wording.domain_text(problem, var) for var, held in zip(variables, limits, strict=True) if not (held and kept)
    ]
    rows = dict(wording.part_text(problem, part) for part in kept)
    return wording.described(rows, limits, outcomes, doubt, "given " * bool(kept))


def _with_only(problem: Problem, variables: list[Any]) -> Problem:
    held = {id(var): var for var in variables}
    decided = {key: value for key, value in problem.decided.items() if key in held}
    return replace(problem, inventory=replace(problem.inventory, constraints=[], variables=held), decided=decided)
