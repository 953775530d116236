"""The functions that scripts call. Each takes a model or its file, annotations or their file, and options by name."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from pyomo.core import Model

from emp.errors import remark_texts
from emp.inputs.overrides import apply_overrides
from emp.options import Options
from emp.preparation import prepared
from emp.problem import Problem
from emp.reformulation import Reformulation, reformulate_in_place
from emp.results.explanation import explanation
from emp.results.result import Result, result_of
from emp.rewriting import rewrite
from emp.solvers.choice import choose
from emp.solvers.clock import Clock
from emp.solving import solve_problem


def solve(model: Any, info: Any = None, **options: Any) -> Result:
    """Solve and certify. The model is left as it was; `Result.load` writes the answer into it."""
    chosen = Options.of(options)
    clock = Clock(chosen.time_limit)
    with ExitStack() as stack:
        with clock.phase("load"):
            problem = stack.enter_context(prepared(model, info, chosen))
        return full_result(problem, chosen, clock)


def full_result(problem: Problem, options: Options, clock: Clock) -> Result:
    answer = solve_problem(problem, options, clock)
    result = result_of(answer)
    if result.status in ("infeasible", "unbounded"):
        from emp.results.diagnosis import diagnose

        with clock.phase("diagnose"), clock.catching_interrupts():
            result.diagnosis = diagnose(answer, options, clock)
    if options.measures:
        from emp.studies.measures import add_measures

        with clock.phase("measures"), clock.catching_interrupts():
            add_measures(result, answer, options, clock)
    result.seconds = {**clock.phases, "total": clock.elapsed}
    return result


def explain(model: Any, info: Any = None, **options: Any) -> str:
    """The plan: what each statement becomes, the stages, the sizes, and the method and solver with the reasons."""
    return explained(model, info, Options.of(options))[0]


def explained(model: Any, info: Any, options: Options) -> tuple[str, list[str]]:
    with prepared(model, info, options) as problem:
        core = rewrite(problem)
        text = explanation(problem, core, choose(problem, core, options))
        return text, [*problem.warnings, *remark_texts(core.warnings)]


def reformulate(model: Any, info: Any = None, **options: Any) -> Reformulation:
    """The rewritten problem as a plain Pyomo model, for any solver. The model is left as it was."""
    if isinstance(model, Model) and model.is_constructed():
        model = model.clone()
        apply_overrides(model, Options.of(options).set)
    with prepared(model, info, Options.of(options)) as problem:
        return reformulate_in_place(problem)
