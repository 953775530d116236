"""A decision that meets a limit across scenarios on its own sample misses it on about half of all others.

To say by how much, the limits are lifted: bounds and rows on the results of risk and chance statements are dropped, and
the ratios are lowered by the least sum that the later stages can reach. The point is then judged by the real problem.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pyomo.core import Reals

from emp.binding.keywords import CHANCE, RISK, Pass
from emp.options import Options
from emp.problem import Problem
from emp.results.certificate import Audit
from emp.results.checks.chance import check_chance
from emp.solvers.clock import Clock
from emp.solvers.outcome import SUCCESSES, Outcome
from emp.solving import Answer, solve_problem
from emp.studies.decisions import decision_variables
from emp.studies.scenario_optima import for_any_method
from emp.studies.spanning import result_ids
from reformulations.core import Core
from reformulations.stochastic.chance import ChanceConstraint, add_chance_constraints
from reformulations.stochastic.point import Point


def with_settled_chances(problem: Problem) -> Problem:
    """A chance constraint that holds only given decisions needs no solver. Whether it is met is left to the caller."""
    specs = problem.specs.get(CHANCE, [])
    settled = [spec for spec in specs if all(_is_given(row, problem) for row in spec.rows)]
    if not settled:
        return problem
    point = Point(problem.tree, problem.random)
    for key in problem.decided.keys() & problem.inventory.variables.keys():
        point.assign(problem.inventory.variables[key], 1, problem.decided[key])
    audit = Audit(problem, Outcome("feasible", "", ""), point, Options(), Clock())
    check_chance(audit, [replace(spec, result=None) for spec in settled])
    achieved = [replace(spec, ratio=report["achieved"]) for spec, report in zip(settled, _chances(audit), strict=True)]
    left = set(specs).difference(settled)
    return _with_specs(problem, {CHANCE: [spec for spec in specs if spec in left], _SETTLED: achieved})


def has_limits(problem: Problem) -> bool:
    return CHANCE in problem.specs or bool(result_ids(problem))


def nearest_answer(problem: Problem, options: Options, clock: Clock) -> Answer | None:
    """The best point that misses only limits across scenarios, marked infeasible; None if there is none."""
    results, variables = result_ids(problem), problem.inventory.variables
    outcomes = [*(variables[key] for key in results), *decision_variables(problem, results)[1]]
    ids = {id(var) for var in outcomes}
    rows = [row for row in problem.inventory.constraints if not _is_limit(row, problem, ids)]
    lifted = replace(problem, inventory=replace(problem.inventory, constraints=rows))
    options = for_any_method(options)
    with _freed(outcomes):
        if specs := problem.specs.get(CHANCE):
            reach = solve_problem(_least_shortfall(lifted), options, clock)
            if reach.status not in SUCCESSES or reach.audit is None:
                return None
            pairs = zip(specs, _chances(reach.audit)[-len(specs) :], strict=True)
            lowered = [replace(spec, ratio=min(spec.ratio, report["achieved"])) for spec, report in pairs]
            lifted = _with_specs(lifted, {CHANCE: lowered})
        answer = solve_problem(lifted, options, clock)
    if answer.outcome.point is None:
        return None
    answer.outcome.status, answer.outcome.bound, answer.outcome.duals = "infeasible", None, {}
    return answer


def _chances(audit: Audit) -> list[dict[str, Any]]:
    return list(audit.reports["chance"])


def _with_specs(problem: Problem, changes: dict[Pass, list[Any]]) -> Problem:
    return replace(problem, specs={step: specs for step, specs in (problem.specs | changes).items() if specs})


def _open_variables(row: Any, problem: Problem) -> set[int]:
    used = problem.inventory.uses[id(row)].items()
    return {key for key, leaf in used if leaf.is_variable_type() and not leaf.fixed and key not in problem.decided}


def _is_given(row: Any, problem: Problem) -> bool:
    return not _open_variables(row, problem)


def _is_limit(row: Any, problem: Problem, outcomes: set[int]) -> bool:
    """Whether a hard row restricts outcomes alone, and defines none from another."""
    held = _open_variables(row, problem)
    if id(row) in problem.taken or not held or not held <= outcomes:
        return False
    defined = held - result_ids(problem)
    if not row.equality and problem.objective is not None and id(problem.objective.expr) in defined:
        return len(held) == 1 and problem.stages(row) == 1
    return not (row.equality and defined and len(held) > 1)


@contextmanager
def _freed(variables: list[Any]) -> Iterator[None]:
    before = [(var, var._lb, var._ub, var.domain) for var in variables if var.is_continuous()]
    try:
        for var, *_ in before:
            var._lb, var._ub, var.domain = None, None, Reals
        yield
    finally:
        for var, lower, upper, domain in before:
            var._lb, var._ub, var.domain = lower, upper, domain


def _least_shortfall(problem: Problem) -> Problem:
    named = [spec for spec in problem.specs.get(RISK, []) if spec.subject is not None]
    return _with_specs(replace(problem, objective=None), {RISK: named, CHANCE: [], _SHORTFALL: problem.specs[CHANCE]})


def _add_shortfalls(core: Core, specs: Sequence[ChanceConstraint]) -> None:
    core.penalties = []
    add_chance_constraints(core, [replace(spec, ratio=0.0, weight=1.0) for spec in specs])
    violations, core.penalties = core.penalties, []
    for spec, (_, violation) in zip(specs, violations, strict=True):
        shortfall = core.new_variable("shortfall", spec, 1, 0.0)
        core.add_row(None, violation - shortfall, 1 - spec.ratio, "shortfall", spec, 1)
        core.penalties.append((spec, shortfall))


def _check_shortfalls(audit: Audit, specs: Sequence[ChanceConstraint]) -> None:
    check_chance(audit, [replace(spec, ratio=0.0) for spec in specs])
    pairs = zip(specs, _chances(audit)[-len(specs) :], strict=True)
    audit.objective = sum(max(0.0, spec.ratio - report["achieved"]) for spec, report in pairs)


def _add_settled(core: Core, specs: Sequence[ChanceConstraint]) -> None:
    """Each spec's ratio is what it achieves."""
    for spec in specs:
        if spec.weight:
            core.penalties.append((spec, spec.weight * (1 - spec.ratio)))
        if spec.result is not None:
            core.add_row(1 - spec.ratio, spec.result, 1 - spec.ratio, "value", spec, 1)


_SETTLED = Pass("settled chance", _add_settled, check_chance)
_SHORTFALL = Pass("shortfall", _add_shortfalls, _check_shortfalls)
