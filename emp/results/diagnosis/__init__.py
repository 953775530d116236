"""Why a problem is infeasible or unbounded, in the user's terms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from emp.errors import EmpError
from emp.options import Options
from emp.results.diagnosis.conflict import conflict
from emp.results.diagnosis.runaway import runaway
from emp.solvers.clock import Clock
from emp.solving import Answer
from reformulations.errors import Refusal

LEAST_PATIENCE = 10.0  # seconds; a long solve earns as long a search


def diagnose(answer: Answer, options: Options, clock: Clock) -> dict[str, Any]:
    found: dict[str, Any] = {"rows": [], "bounds": [], "scenarios": [], "variables": [], "minimal": False}
    quiet = replace(options, method="extensive", options={}, verbose=False, progress=None, workers=None, scheduler=None)
    try:
        search = conflict if answer.status == "infeasible" else runaway
        found |= search(answer, quiet, clock.within(max(LEAST_PATIENCE, clock.elapsed)))
    except (EmpError, Refusal) as error:
        reason = error.reason if isinstance(error, Refusal) else error.diagnostics[0].message
        found["text"] = f"The cause was not found: {reason}."
    return found
