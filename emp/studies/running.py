"""A solve, with the studies that its options ask for."""

from __future__ import annotations

from emp.errors import warning_text
from emp.options import Options
from emp.problem import Problem
from emp.results.result import Result, result_of
from emp.solvers.clock import Clock
from emp.solving import Answer, solve_problem


def full_result(problem: Problem, options: Options, clock: Clock) -> Result:
    if options.confidence:
        from emp.studies.confidence import add_confidence, planned_candidate

        candidate = planned_candidate(problem)
        if candidate is not None and options.scheduler is not None:
            options.scheduler.start()
    answer = solve_problem(problem, options, clock)
    result = diagnosed(answer, options, clock)
    if options.measures:
        from emp.studies.measures import add_measures

        with clock.whole_phase("measures"), clock.catching_interrupts():
            add_measures(result, answer, options, clock)
    if options.confidence:
        with clock.whole_phase("confidence"), clock.catching_interrupts():
            add_confidence(result, answer, candidate, options, clock)
    return finished(result, options, clock)


def diagnosed(answer: Answer, options: Options, clock: Clock) -> Result:
    result = result_of(answer)
    if result.status in ("infeasible", "unbounded") and answer.outcome.point is None:
        from emp.results.diagnosis import diagnose

        with clock.phase("diagnose"), clock.catching_interrupts():
            result.diagnosis = diagnose(answer, options, clock)
    return result


def finished(result: Result, options: Options, clock: Clock) -> Result:
    if options.scheduler is not None and not options.scheduler.was_used:
        uses = "they take the replications of --confidence, a sweep's points, and Benders subproblems if there are many"
        result.warnings.append(warning_text(f"nothing ran on the workers: {uses}"))
    result.seconds = {**clock.phases, "total": clock.elapsed}
    return result
