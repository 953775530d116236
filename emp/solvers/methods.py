"""Choose among the methods for a linear core."""

from __future__ import annotations

from emp.errors import EmpError
from emp.options import Options
from emp.solvers.compiled import plan_compiled
from emp.solvers.plan import Plan
from reformulations.core import Core
from reformulations.stochastic.linear_program import LinearProgram


def plan_linear(core: Core, program: LinearProgram, options: Options) -> Plan:
    if options.method == "sddp":
        from emp.solvers.sddp.plan import plan_sddp

        return plan_sddp(core, program, options)
    if options.method == "benders":
        raise EmpError("the method 'benders' is not supported yet")
    return plan_compiled(core, program, options)
