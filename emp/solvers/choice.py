"""Choose the method and the expansion for a rewritten core."""

from __future__ import annotations

from emp.errors import EmpError
from emp.options import Options
from emp.problem import Problem
from emp.solvers.compiled import plan_compiled
from emp.solvers.plan import Plan
from reformulations.core import Core
from reformulations.stochastic.linear_program import compile_core


def choose(problem: Problem, core: Core, options: Options) -> Plan:
    if options.method not in ("auto", "extensive"):
        raise EmpError(f"the method '{options.method}' is not supported yet")
    if options.solver in (None, "highs", "scip") and not any(core.nonlinear_parts()):
        return plan_compiled(core, compile_core(core), options)
    from emp.solvers.expanded import plan_expanded

    return plan_expanded(core, options)
