"""Rewrite, solve and certify. An answer that fails its check is repaired, or its status is lowered."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from emp.errors import EmpError, remark_texts, warning_text
from emp.options import Options
from emp.problem import Problem
from emp.results.certificate import TOLERANCE, Audit, certify
from emp.rewriting import rewrite
from emp.solvers.choice import choose
from emp.solvers.clock import Clock
from emp.solvers.outcome import SUCCESSES, Outcome, within_gap
from emp.solvers.plan import Plan
from reformulations.core import Core, Formulation
from reformulations.disjunctive.implication import TRUSTED_M


@dataclass(eq=False)
class Answer:
    """A certified outcome. `objective` and `bound` are in the model's own sense."""

    problem: Problem
    core: Core
    outcome: Outcome
    audit: Audit | None = None
    doubt: str = ""  # why the outcome's status cannot stand

    @property
    def status(self) -> str:
        return self.outcome.status

    @property
    def objective(self) -> float | None:
        return self.audit.objective if self.audit and self.outcome.point else None

    @property
    def bound(self) -> float | None:
        if self.outcome.bound is None or not (self.problem.objective is not None or self.core.penalties):
            return None
        sign, bound = self.problem.sign, self.outcome.bound
        return sign * (
            bound if self.objective is None or self.outcome.confidence else min(bound, sign * self.objective)
        )

    @property
    def warnings(self) -> list[str]:
        remarks = remark_texts(self.core.warnings)
        return [*self.problem.warnings, *remarks, *self.outcome.warnings]


def solve_problem(problem: Problem, options: Options, clock: Clock) -> Answer:
    """Raises Refusal or EmpError for what cannot be done; any status is an Answer."""
    answers = [_attempt(problem, options, clock, Formulation(), tight=False)]
    for formulation, tight in _repairs(answers):
        if not answers[-1].doubt or clock.stopped:
            break
        if options.progress:
            options.progress(f"solving again in a safer form, because {answers[-1].doubt}")
        try:
            answers.append(_attempt(problem, options, clock, formulation, tight))
        except EmpError:
            if not formulation.indicators:  # which the solver that was asked for may not take
                raise
        answers[-1].doubt = answers[-1].doubt or _contradiction(answers, options)
    if not answers[-1].doubt and (answers[-1].outcome.point or answers[-1].status != "unsolved" or len(answers) == 1):
        return answers[-1]
    if answers[-1].core.obstacle is not None and _is_loose(answers[-1]) and not clock.stopped:
        raise answers[-1].core.obstacle
    return _lowered(answers)


def _contradiction(answers: list[Answer], options: Options) -> str:
    """A safer form cannot undo a point that has already passed its check."""
    *earlier, last = answers
    for answer in (answer for answer in earlier if answer.audit and answer.audit.passed):
        if last.status == "infeasible":
            return "a safer form was found infeasible, though an earlier point passed its check"
        if last.status == "optimal" and last.objective is not None and answer.objective is not None:
            sign = last.core.sign
            if not within_gap(sign * last.objective, sign * answer.objective, options.gap + 100 * TOLERANCE):
                return f"an earlier point, with {answer.objective:.10g}, beats the optimum of a safer form"
    return ""


def _repairs(answers: list[Answer]) -> Iterator[tuple[Formulation, bool]]:
    """Ever safer forms, each chosen in the light of the last answer."""
    formulation = Formulation()
    if not (answers[-1].core.is_relaxed and _is_loose(answers[-1])):
        yield formulation, True
    if answers[-1].core.is_relaxed:
        formulation = replace(formulation, exact_measures=True)
        yield formulation, True
    if answers[-1].core.largest_m:
        yield replace(formulation, indicators=True), True


def _is_loose(answer: Answer) -> bool:
    return answer.status == "unbounded" or bool(answer.outcome.point and answer.outcome.point.was_loose)


def planned(problem: Problem, options: Options, formulation: Formulation | None = None) -> tuple[Core, Plan]:
    """The rewritten core, and how it is to be solved."""
    core = rewrite(problem, formulation)
    plan = choose(problem, core, options)
    if plan.solver == "scip" and core.largest_m > TRUSTED_M:
        # With such an M it has been seen to cut off the optimum, which no check would notice. And it takes SOS1.
        core = rewrite(problem, replace(core.formulation, small_m_only=True))
        plan = choose(problem, core, options)
    return core, plan


def _attempt(problem: Problem, options: Options, clock: Clock, formulation: Formulation, tight: bool) -> Answer:
    with clock.phase("rewrite"):
        core, plan = planned(problem, options, formulation)
    with clock.catching_interrupts():
        outcome = plan.run(clock, tight)
    answer = Answer(problem, core, outcome)
    if outcome.point is not None:
        with clock.phase("certify"):
            for inverse in reversed(core.inverses):
                inverse(outcome.point)
            answer.audit = certify(problem, outcome, options, clock)
    answer.doubt = _doubt(answer, options)
    return answer


def _doubt(answer: Answer, options: Options) -> str:
    outcome, audit, core = answer.outcome, answer.audit, answer.core
    if outcome.status == "unbounded" and core.is_relaxed and (core.obstacle or not core.formulation.exact_measures):
        return "a relaxed form of the measures is unbounded"
    if outcome.status in ("infeasible", "unbounded") and core.largest_m > TRUSTED_M:
        return f"'{outcome.status}' cannot be trusted with an M of {core.largest_m:g}"
    if audit is None:
        return ""
    if not audit.passed:
        return "; ".join(audit.faults)
    if outcome.status not in SUCCESSES or audit.objective is None or outcome.objective is None:
        return ""
    true = core.sign * audit.objective
    floor = outcome.objective if outcome.bound is None or outcome.status != "optimal" else outcome.bound
    if not within_gap(true, floor, options.gap + TOLERANCE):
        return f"the true objective is {audit.objective:.10g}, and the solver's bound {core.sign * floor:.10g}"
    if not within_gap(floor, true, 100 * TOLERANCE):
        return f"the true objective, {audit.objective:.10g}, beats the solver's bound of {core.sign * floor:.10g}"
    return ""


def _lowered(answers: list[Answer]) -> Answer:
    """The best point that passed its check, as merely feasible; or none."""
    sound = [answer for answer in answers if answer.audit and answer.audit.passed]
    best = min(sound, key=lambda answer: answer.core.sign * (answer.objective or 0.0), default=answers[-1])
    doubt = best.doubt or next(answer.doubt for answer in reversed(answers) if answer.doubt)
    best.outcome.status, best.outcome.duals = "feasible" if sound else "unsolved", {}
    if not sound:
        best.outcome.point = None
    if "beats" in doubt:
        best.outcome.bound = None
    verdict = "the answer is feasible, but not proved optimal" if sound else "no answer passed its check"
    best.outcome.warnings.append(warning_text(f"{verdict}: {doubt}"))
    return best
