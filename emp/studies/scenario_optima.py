"""The optimum of a problem that falls apart into its scenarios: with hindsight, or once stage 1 is decided."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from emp.binding.stages import Stages
from emp.errors import listed, warning_text
from emp.options import Options
from emp.problem import Problem
from emp.results.certificate import TOLERANCE, certify
from emp.rewriting import rewrite
from emp.solvers import highs
from emp.solvers.by_scenario import solve_by_scenario
from emp.solvers.clock import Clock
from emp.solvers.hedging import settings as hedging
from emp.solvers.outcome import SUCCESSES, Outcome, point_of
from emp.solvers.sddp import settings as sddp
from emp.solving import Answer, solve_problem
from reformulations.core import Core
from reformulations.errors import TooLarge, count_text
from reformulations.stochastic.derived_trees import fan, scenario_values
from reformulations.stochastic.folding import fold_expectations
from reformulations.stochastic.linear_program import LinearProgram, compile_core
from reformulations.stochastic.matrices import by_stage, tile
from reformulations.stochastic.scenario_programs import linking_columns
from reformulations.stochastic.tree import MAX_LISTED_SCENARIOS, MAX_LISTED_VALUES, ScenarioTree

_BATCH_VARIABLES = 2_000  # in one call to a solver of continuous nonlinear problems


@dataclass(frozen=True)
class Optimum:
    """`value` is in the model's own sense, and set only on success. `where` names a scenario that has the status."""

    status: str
    value: float | None = None
    where: str = ""


@dataclass(eq=False)
class _Hindsight(Stages):
    """Every decision waits for the last stage, unless it is given."""

    given: dict[int, float] = field(default_factory=dict)

    def __call__(self, component: Any) -> int:
        return 1 if id(component) in self.given else self.count


def for_any_method(options: Options) -> Options:
    """For a derived problem, which the method asked for may not suit. That method's own settings go with it."""
    own = hedging.KEYS if options.method == "ph" else sddp.KEYS if options.solver in (None, "highs") else ()
    kept = {key: value for key, value in options.options.items() if key not in own}
    return replace(options, method="auto", options=kept)


def whole_optimum(problem: Problem, options: Options, clock: Clock) -> Optimum:
    answer = solve_problem(problem, options, clock)
    return Optimum(answer.status, answer.objective if answer.status in SUCCESSES else None)


def answer_given_decisions(problem: Problem, options: Options, clock: Clock) -> tuple[Answer, str]:
    """Also the scenario to blame for an answer with no point, where that is known."""
    is_free = options.method == "auto" and options.solver in (None, "highs") and options.scheduler is None
    if is_free and problem.tree.scenarios <= MAX_LISTED_SCENARIOS:
        with suppress(TooLarge), clock.phase("solve"), clock.catching_interrupts():
            if found := _answer_by_scenario(problem, options, clock):
                return found
    return solve_problem(problem, options, clock), ""


def optimum_given_decisions(problem: Problem, options: Options, clock: Clock) -> Optimum:
    problem.tree.require_listable()
    return _compiled_optimum(problem, options, clock) or whole_optimum(problem, options, clock)


def optimum_with_hindsight(problem: Problem, options: Options, clock: Clock, whole: Answer) -> Optimum:
    """`whole` is the answer without hindsight, which shows how hard a nonlinear problem is."""
    tree = problem.tree
    tree.require_listable()
    _require_room(tree, len(problem.inventory.variables))
    # The core is rewritten, since a bound or an M derived for a decision that all scenarios share may cut one off.
    last = dict.fromkeys(
        [*problem.inventory.variables, *problem.inventory.booleans, *problem.inventory.uses], tree.stages
    )
    problem = replace(problem, stages=_Hindsight(tree.stages, last, problem.decided))
    found = _compiled_optimum(problem, options, clock)
    if found is not None:
        return found
    # The work of branch and bound grows exponentially with the size of a batch.
    branches = whole.outcome.solver == "scip" or any(column.integer for column in whole.core.columns.values())
    size = 1 if branches else max(1, _BATCH_VARIABLES // max(1, len(problem.inventory.variables)))
    return _batched_optimum(problem, options, clock, size, provable=whole.status == "optimal")


def _require_room(tree: ScenarioTree, width: int) -> None:
    if (values := tree.scenarios * (width + len(tree.elements))) > MAX_LISTED_VALUES:
        raise TooLarge(
            f"the {count_text(tree.scenarios)} scenarios have {count_text(values)} values, "
            f"and the limit for listing them is {MAX_LISTED_VALUES:,}"
        )


def _compiled_optimum(problem: Problem, options: Options, clock: Clock) -> Optimum | None:
    found = _answer_by_scenario(problem, options, clock)
    return found and Optimum(found[0].status, found[0].objective, found[1])


def _answer_by_scenario(problem: Problem, options: Options, clock: Clock) -> tuple[Answer, str] | None:
    """None where this way does not apply, or its answer is in doubt."""
    core, tree = rewrite(problem), problem.tree
    if any(core.nonlinear_parts()):
        return None
    fold_expectations(core)
    if core.expectations:
        return None
    program = compile_core(core)
    if not _falls_apart(problem, core, program):
        return None
    *before, last = program.stages
    _require_room(tree, last.width)
    start = highs.solve_matrices(tile(LinearProgram(tuple(before)), tree), replace(options, options={}), clock)
    if start.status != "optimal" or start.x is None or start.objective is None:
        return None
    tables = by_stage(start.x, tree, [stage.width for stage in before])
    earlier = np.concatenate([table[0] for table in tables])
    found = solve_by_scenario(last, earlier, tree.outcomes(tree.stages), tree.scenarios, options, clock)
    if found.status != "optimal":
        if (core.largest_m > 0 and found.status == "infeasible") or (core.is_relaxed and found.status == "unbounded"):
            return None
        outcome = Outcome(found.status, "extensive", "highs", warnings=[warning_text(clock.reason)] * clock.stopped)
        return Answer(problem, core, outcome), _scenario_text(tree, found.scenario)
    point = point_of(core, [*tables, found.x])
    for inverse in reversed(core.inverses):
        inverse(point)
    claimed = start.objective + float(tree.probability(tree.stages) @ found.optimum)
    bound = None if program.has_integers or program.has_ordered_sets else claimed  # each scenario has its own gap
    outcome = Outcome("optimal", "extensive", "highs", point, claimed, bound)
    audit = certify(problem, outcome, options, clock)
    if not audit.passed or audit.objective is None:
        return None
    agrees = abs(core.sign * audit.objective - claimed) <= TOLERANCE * max(1.0, abs(claimed))
    return (Answer(problem, core, outcome, audit), "") if agrees else None


def _falls_apart(problem: Problem, core: Core, program: LinearProgram) -> bool:
    """Whether all that the last stage takes from earlier ones is given."""
    *before, last = program.stages
    if not before or any(stage.ordered_sets for stage in before):
        return False
    if any((members < last.first_column).any() for _, members in last.ordered_sets):
        return False
    given = {id(core.binaries[key]) if key in core.binaries else key for key in problem.decided}
    columns = [column for own, _ in core.by_stage() for column in own]
    return all(id(columns[k].var) in given for k in linking_columns(program))


def _batched_optimum(problem: Problem, options: Options, clock: Clock, size: int, provable: bool) -> Optimum:
    tree = problem.tree
    values, first, group = np.unique(scenario_values(tree), axis=0, return_index=True, return_inverse=True)
    probability = np.bincount(group.ravel(), tree.probability(tree.stages))
    total, status = 0.0, "optimal"
    batches = [range(start, min(start + size, len(values))) for start in range(0, len(values), size)]
    while batches:
        if clock.stopped:
            return Optimum("unsolved")
        batch = batches.pop()
        found = whole_optimum(problem.on_tree(fan(tree, values[batch], probability[batch])), options, clock)
        if found.value is not None and (found.status == "optimal" or len(batch) == 1 or not provable):
            total += float(probability[batch].sum()) * found.value
            status = status if found.status == "optimal" else found.status
        elif len(batch) == 1:
            return replace(found, where=_scenario_text(tree, int(first[batch[0]])))
        else:
            batches += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
    return Optimum(status, total)


def _scenario_text(tree: ScenarioTree, scenario: int) -> str:
    label = scenario if tree.labels is None else tree.labels[scenario]  # as in frames and saved tables
    shown = [f"{tree.names[e]} = {tree.values(e, tree.stages)[scenario]:.6g}" for e in tree.elements[:4]]
    return f"scenario {label} ({listed(shown + [''] * (len(tree.elements) - len(shown)), 4)})"
