"""Choose the expansion for a rewritten core, and with it the method and the solver."""

from __future__ import annotations

from dataclasses import replace

from emp.errors import EmpError
from emp.options import Options
from emp.problem import Problem
from emp.solvers.methods import plan_linear
from emp.solvers.plan import Plan
from reformulations.core import Core
from reformulations.stochastic.folding import fold_expectations
from reformulations.stochastic.linear_program import compile_core


def choose(problem: Problem, core: Core, options: Options) -> Plan:
    if problem.has_agents:
        from emp.solvers.agents.games import plan_game

        _require_extensive(options, "the problem has agents")
        return plan_game(problem, core, options)
    if options.method == "ph":
        from emp.solvers.hedging.plan import plan_hedging

        return plan_hedging(problem, core, options)
    nonlinear = next(core.nonlinear_parts(), None)
    if nonlinear is None and options.solver in (None, "highs", "scip"):
        fold_expectations(core)
        return plan_linear(core, compile_core(core), replace(options, seed=problem.uncertainty.seed))
    from emp.solvers.expanded import plan_expanded

    _require_extensive(options, f"{nonlinear} is not linear" if nonlinear else "it runs on HiGHS alone")
    return plan_expanded(core, options)


def _require_extensive(options: Options, reason: str) -> None:
    if options.method not in ("auto", "extensive"):
        raise EmpError(f"the method '{options.method}' does not apply: {reason}", hint="use --method extensive")
