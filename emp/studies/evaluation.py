"""What a given stage-1 decision achieves."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from emp.errors import EmpError, listed, warning_text
from emp.options import Options
from emp.problem import Problem
from emp.results.certificate import certify
from emp.results.result import Result
from emp.solvers.clock import Clock
from emp.solving import Answer
from emp.studies.decisions import decided_by, values_of
from emp.studies.limits import has_limits, nearest_answer, with_settled_chances
from emp.studies.scenario_optima import answer_given_decisions


def evaluated(problem: Problem, decision: Any, options: Options, clock: Clock) -> Answer:
    """The later stages are optimised. A limit across scenarios that is missed gives `infeasible`, but with a point."""
    if problem.has_agents:
        raise EmpError("a problem with agents has no one decision to evaluate", hint="fix variables, and use emp.solve")
    decided, records = decided_by(values_of(decision), problem)
    remarks = [f"{listed(records)} only records an outcome, so it is computed afresh"] if records else []
    if _shares_draws(decision, problem):
        remarks.append("the sample has the seed of the one that the decision was made for; for a fresh one, give seed=")
    if _is_fitted(problem):
        remarks.append("the later decisions are fitted to the draws that follow them, so the value is optimistic")
    held = replace(problem, decided=decided, warnings=(*problem.warnings, *map(warning_text, remarks)))
    settled = with_settled_chances(held)
    answer, where = answer_given_decisions(settled, options, clock)
    if answer.status == "infeasible" and has_limits(settled):
        answer = nearest_answer(settled, options, clock) or answer
    answer.problem, outcome = held, answer.outcome
    if outcome.point is not None and (answer.status == "infeasible" or settled is not held):
        answer.audit = certify(held, outcome, options, clock)
        if not answer.audit.passed:
            outcome.status, outcome.bound, outcome.duals = "infeasible", None, {}
            reason = "; ".join(answer.audit.failures or answer.audit.faults)
            outcome.warnings.append(warning_text(f"the decision is infeasible here, since {reason}"))
    elif where:
        outcome.warnings.append(warning_text(f"with this decision the problem is {answer.status} in {where}"))
    return answer


def _is_fitted(problem: Problem) -> bool:
    """Whether something that is not given is decided before the last sampled stage."""
    uncertainty = problem.uncertainty
    drawn = (element for sample in uncertainty.samples for source in sample.sources for element in source.elements)
    last = max((uncertainty.element_stages[element] for element in drawn), default=1)
    variables = problem.inventory.all_variables.values()
    return last > 2 and any(1 < problem.stages(var) < last and not var.fixed for var in variables)


def _shares_draws(decision: Any, problem: Problem) -> bool:
    if not isinstance(decision, Result) or decision._answer is None:
        return False
    earlier, now = decision._answer.problem.uncertainty, problem.uncertainty
    return bool(earlier.samples and now.samples) and earlier.seed == now.seed
