"""A 95% interval on the true optimum of a sampled problem, after Mak, Morton and Wood (1999).

For a minimum z, a sample's optimum is at most z on average, and a feasible policy costs at least z. With v the proved
bounds of R independent samples, c the candidate's costs on them (it was made for none of them), s a standard deviation
and q the 97.5% quantile of Student's t with R - 1 degrees of freedom, the interval is

    from  mean(v) - q s(v) / sqrt(R)  to  mean(c) + q s(c) / sqrt(R).

Each end fails with probability 2.5% at most, however the two depend on each other; and v <= c keeps them in order.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emp.cluster.session import Job, for_workers
from emp.errors import EmpError, refusals_as_errors, warning_text
from emp.options import Options
from emp.problem import Problem
from emp.results.result import Result
from emp.solvers.clock import Clock
from emp.solving import Answer, solve_problem
from emp.studies.candidate import Candidate
from emp.studies.scenario_optima import Optimum, for_any_method
from emp.studies.tails import tail_warnings
from reformulations.errors import count_text
from reformulations.stochastic.tree import MAX_LISTED_SCENARIOS

_ONE_SIDED = 0.975


class _NoInterval(Exception):
    """The argument says why."""


@dataclass(frozen=True, eq=False)
class _Replications:
    """All that a process needs to work out any of them."""

    problem: Problem
    candidate: Candidate
    options: Options


def planned_candidate(problem: Problem) -> Candidate | None:
    """Called before the solve, to refuse early. None if nothing is sampled."""
    if not problem.uncertainty.samples or problem.tree.stages == 1:
        return None
    if problem.tree.scenarios > MAX_LISTED_SCENARIOS:
        raise EmpError(
            f"--confidence tries the decision on whole trees, and these have {count_text(problem.tree.scenarios)} "
            f"scenarios, where the limit is {MAX_LISTED_SCENARIOS:,}",
            hint="use a smaller sample; or leave it out, and --method sddp gives an interval on its policy's value",
        )
    return Candidate.possible_for(problem)


def add_confidence(result: Result, answer: Answer, plan: Candidate | None, options: Options, clock: Clock) -> None:
    if plan is None:
        kept = "the interval is that of the simulated policy" if result.confidence else "confidence is null"
        result.warnings.append(warning_text(f"{kept}: nothing is drawn by 'sample', so there is nothing to replicate"))
        return
    result.confidence = None
    try:
        if answer.objective is None:
            raise _NoInterval("there is no objective" if result.values else f"the status is '{answer.status}'")
        study = _Replications(answer.problem, plan.at(answer), replace(options, progress=None, verbose=False))
        lower, upper = sorted(_ends(study, options, clock, result.warnings))
        result.confidence = {"lower": lower + 0.0, "upper": upper + 0.0}
        result._is_replicated = True
        result.warnings += tail_warnings(answer.problem.uncertainty, int(options.confidence or 0))
    except _NoInterval as failure:
        result.warnings.append(warning_text(f"confidence is null: {failure}"))
    except EmpError as error:  # the answer itself is in hand, so nothing here may cost it
        result.warnings.append(warning_text(f"confidence is null: {error.diagnostics[0].message}"))


def _ends(study: _Replications, options: Options, clock: Clock, warnings: list[str]) -> tuple[float, float]:
    assert options.confidence is not None
    count, sign = int(options.confidence), study.problem.sign
    values: list[float] = []
    told = clock.elapsed
    with closing(_findings(study, count, options, clock, warnings)) as findings:
        for found in findings:
            if isinstance(found, Exception):
                raise found
            if found.value is None and not clock.stopped:
                raise _NoInterval(_failure(found, values, count, sign))
            if found.value is None:
                break
            values.append(found.value)
            if options.progress and clock.elapsed >= told + 1:
                told = clock.elapsed
                solved, tried = min(len(values), count), max(len(values) - count, 0)
                options.progress(f"confidence: {solved} of {count} samples solved, the decision tried on {tried}")
    if len(values) < 2 * count:
        raise _NoInterval(f"the run was {clock.reason}" if clock.stopped else "a replication ran out of time")
    return _end(values[:count], -sign), _end(values[count:], sign)


def _end(values: Sequence[float], direction: int) -> float:
    from scipy.special import stdtrit

    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return float(np.mean(values) + direction * stdtrit(len(values) - 1, _ONE_SIDED) * error)


def _failure(found: Optimum, values: list[float], count: int, sign: int) -> str:
    state = found.status if found.status in ("infeasible", "unbounded") else ""
    if len(values) < count:
        return f"replication {len(values) + 1} " + (f"is {state}" if state else "ended with no proved bound")
    what = f"with the decision held, fresh sample {len(values) - count + 1} is {state or 'not solved'}"
    known = f"the optimum is {'at least' if sign > 0 else 'at most'} {_end(values[:count], -sign):.7g}"
    return f"{what}{found.where and f' in {found.where}'}; with 97.5% confidence, {known}"


def _findings(
    study: _Replications, count: int, options: Options, clock: Clock, warnings: list[str]
) -> Generator[Optimum | Exception, None, None]:
    """The bounds, then the candidate's values."""
    tasks = [partial(task, replication) for task in (_bound, _trial) for replication in range(1, count + 1)]
    if (cluster := options.scheduler) is not None:
        from emp.cluster.parcels import Parcel, Unsendable

        try:
            parcel = cluster.share(Parcel.of(replace(study, options=for_workers(options)), study.problem))
        except Unsendable as reason:
            warnings.append(
                warning_text(f"the replications ran here, as the model cannot be sent to workers: {reason}")
            )
        else:
            yield from cluster.map((Job(task, parcel) for task in tasks), clock)
            return
    yield from (task(study, clock) for task in tasks if not clock.stopped)


def _bound(replication: int, study: _Replications, clock: Clock) -> Optimum:
    with refusals_as_errors():
        answer = solve_problem(study.problem.on_tree(study.problem.uncertainty.tree(replication)), study.options, clock)
    is_exact = answer.bound is None and answer.status == "optimal"
    return Optimum(answer.status, answer.objective if is_exact else answer.bound)


def _trial(replication: int, study: _Replications, clock: Clock) -> Optimum:
    with refusals_as_errors():
        return study.candidate.value(replication, for_any_method(study.options), clock)
