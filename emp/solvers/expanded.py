"""The extensive form of any core, as a Pyomo model, on a solver that Pyomo knows."""

from __future__ import annotations

from emp.errors import EmpError
from emp.options import Options
from emp.solvers.plan import Plan
from reformulations.core import Core


def plan_expanded(core: Core, options: Options) -> Plan:
    raise EmpError("only linear models on HiGHS are supported yet")
