"""The report's sentences and figures. Each says no more than the result proves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from emp.results.result import Result
from reformulations.errors import count_text

_NO_GAP = 1e-5
_VERDICTS = {
    "optimal": ("good", "Optimal", "No better plan exists."),
    "locally_optimal": (
        "good",
        "Locally optimal",
        "No small change improves this plan, but a quite different one might.",
    ),
    "solved": ("good", "Solved", "The equilibrium conditions hold."),
    "feasible": ("fair", "Feasible", "This plan meets the requirements, but it is not proved to be the best."),
    "infeasible": ("bad", "Infeasible", "No plan meets all the requirements."),
    "unbounded": ("bad", "Unbounded", "The model lets the objective improve without limit."),
    "unsolved": ("bad", "Unsolved", "No plan was found, and none was ruled out."),
}


def figure_text(value: float | None, digits: int = 5) -> str:
    """A number as a reader would write it."""
    if value is None or value != value:
        return "\N{EN DASH}"
    if abs(value) < 1e-9:
        return "0"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def told_apart(values: Sequence[float], digits: int = 5) -> list[str]:
    """The figures, with as many digits as it takes for those that differ to look different."""
    distinct = len({f"{value:.10g}" for value in values})
    while digits < 10 and len({figure_text(value, digits) for value in values}) < distinct:
        digits += 1
    return [figure_text(value, digits) for value in values]


def percent_text(share: float, beside: float = 1.0) -> str:
    """Never rounded to 100%, or to the level that it stands beside."""
    return told_apart([100 * share, 100 * beside, 100.0], 4)[0] + "%"


def measure_text(entry: dict[str, Any]) -> str:
    kind, alpha = entry["measure"], entry["alpha"]
    if alpha is None:
        return "the mean"
    tail = f"highest {percent_text(1 - alpha)}" if kind.endswith("up") else f"lowest {percent_text(alpha)}"
    return f"the mean of the {tail} (CVaR)" if kind.startswith("cvar") else f"where the {tail} begin (VaR)"


def verdict(result: Result) -> tuple[str, str, str]:
    """Its colour, its word and its sentence."""
    colour, word, sentence = _VERDICTS[result.status]
    if result._is_evaluation and result.status == "infeasible":
        sentence = "The given decision does not meet all the requirements."
    elif result._is_evaluation and result.values:
        word, sentence = "Evaluated", "This is what the given decision achieves. Another may do better."
        if result.stages > 1 and result.status != "optimal":
            sentence += " So may other choices in the later stages."
    elif result.status == "optimal" and result.objective is None:
        word, sentence = "Solved", "This plan meets the requirements."
    elif result.status == "optimal":
        assert result.objective is not None
        gap = 0.0 if result.bound is None else abs(result.objective - result.bound)
        if gap > _NO_GAP * max(1.0, abs(result.objective)):
            sentence = f"No plan is better by more than {figure_text(gap, 3)}."
    elif result.status == "feasible" and result._is_simulated:
        sentence = "This plan met the requirements on every simulated path, but it is not proved to be the best."
    elif result.status in ("infeasible", "unsolved") and _is_game(result):
        sentence = (
            "There is no equilibrium."
            if result.status == "infeasible"
            else "No equilibrium was found, and none was ruled out."
        )
    if result._is_sampled and result.status not in ("infeasible", "unsolved"):
        sentence += " That is for the scenarios drawn, which are a sample."
    return colour, word, sentence


def _is_game(result: Result) -> bool:
    return result._answer is not None and result._answer.problem.has_agents and result._answer.problem.objective is None


def objective_name(result: Result) -> str:
    if result._answer is None:
        return "objective"
    problem, point = result._answer.problem, result._answer.outcome.point
    has_penalties = result._answer.audit is not None and any(map(_is_charged, result._answer.audit.charges.values()))
    if problem.objective is None or point is None:
        return "expected " * (result.stages > 1) + ("penalties" if has_penalties else "objective")
    name = problem.name_of(problem.objective) + ", with penalties" * has_penalties
    if (entry := next((entry for entry in result.risk if entry["result"] is None), None)) is not None:
        return f"{name}: {measure_text(entry)}"
    if point.stage_of(problem.objective.expr) == 1 and not (has_penalties and result.stages > 1):
        return name
    return f"expected {name}" + ", by simulation" * result._is_simulated


def _is_charged(cost: Any) -> bool:
    return bool(np.any(np.abs(cost) > 1e-9))


def cards(result: Result) -> list[tuple[str, str]]:
    """The headline figures, each with its caption."""
    found = [] if result.objective is None else [(figure_text(result.objective), objective_name(result))]
    if result.bound is not None and result.status != "optimal":
        rival = "no later choices" if result._is_evaluation else "no plan"
        found.append((figure_text(result.bound), f"{rival} can do better than this"))
    if result.confidence:
        subject = "the best value for the true distributions" if result._is_replicated else "this plan's true value"
        ends = told_apart([result.confidence["lower"], result.confidence["upper"]])
        found.append((" to ".join(ends), f"{subject}, with 95% confidence"))
    if result.stages > 1:
        found.append(
            (count_text(result.scenarios), f"scenario{'s' * (result.scenarios > 1)}, over {result.stages} stages")
        )
    for key, caption in (("vss", "gained by planning for uncertainty"), ("evpi", "the worth of a perfect forecast")):
        if result.measures and result.measures[key] is not None:
            found.append((figure_text(result.measures[key]), caption))
    return found
