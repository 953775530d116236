"""Fill the templates. Jinja escapes everything that comes from the user."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from emp.results import summary
from emp.results.files import replacing
from emp.results.result import Result
from emp.version import VERSION
from reformulations.errors import count_text

MOST_ROWS = 30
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


def _template(name: str) -> Any:
    loader = PackageLoader("emp.results.report", "")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True).get_template(name)


def notebook_html(result: Result) -> str:
    context = {"headline": summary.headline(result), "sections": list(summary.sections(result)), "result": result}
    return str(_template("notebook.jinja").render(context, number=summary.number_text))


def write_report(result: Result, path: str | os.PathLike[str], title: str | None) -> None:
    from emp.results.report import charts

    answer = result._answer
    model_name = answer.problem.model.name if answer else "unknown"
    decided = [(name, value) for name, value in result.values.items() if len(result.values) <= 15 or abs(value) > 1e-9]
    context: dict[str, Any] = {
        "title": title or (model_name if model_name != "unknown" else "Optimisation result"),
        "result": result,
        "verdict": _VERDICTS[result.status],
        "objective_name": _objective_name(result),
        "scenarios": count_text(result.scenarios),
        "decided": decided,
        "largest": max((abs(value) for _, value in decided[:MOST_ROWS]), default=0) or 1,
        "convergence": charts.convergence_chart(result.convergence) if len(result.convergence) > 1 else None,
        "outcomes": [],
        "fans": [],
        "later": ([], 0),
        "tree": None,
        "simulated": False,
    }
    if answer is not None and answer.outcome.point is not None and result.stages > 1:
        from emp.results.report import spreads

        context["outcomes"] = [(outcome, charts.histogram(outcome)) for outcome in spreads.distributions(answer)]
        context["fans"] = [charts.fan_chart(fan) for fan in spreads.fans(answer)]
        context["later"] = spreads.later_decisions(answer, 12)
        context["tree"] = charts.tree_chart(answer.problem.tree)
        context["simulated"] = answer.outcome.point.tree is not answer.problem.tree
    words = {"figure": charts.figure_text, "selection_text": summary.selection_text, "names": summary.MEASURE_NAMES}
    page = _template("report.jinja").render(context | words, most=MOST_ROWS, version=VERSION)
    with replacing(Path(path)) as draft:
        draft.write_text(page, encoding="utf-8")


def _objective_name(result: Result) -> str:
    problem = result._answer.problem if result._answer else None
    if problem is None or problem.objective is None:
        return "objective"
    measure = next((entry["measure"] for entry in result.risk if entry["result"] is None), None)
    lead = f"{measure} of " if measure else "expected " * (result.stages > 1)
    return f"{lead}{problem.name_of(problem.objective)}"
