"""A linear or mixed-integer program, given as arrays, on HiGHS or SCIP."""

from __future__ import annotations

from emp.options import Options
from emp.solvers import highs
from emp.solvers.clock import Clock
from emp.solvers.outcome import Solution
from reformulations.stochastic.matrices import Matrices

_SMALL_MIP = {"mip_heuristic_run_feasibility_jump": False}  # it takes longer than the rest of a small solve


def solve_linear(
    matrices: Matrices, solver: str, options: Options, clock: Clock, tight: bool = False, is_small: bool = False
) -> Solution:
    if solver != "scip":
        settings = (_SMALL_MIP if is_small else {}) | (highs.TIGHT if tight else {})
        return highs.solve_matrices(matrices, options, clock, settings)
    from emp.solvers import scip

    return highs.polished(scip.solve_matrices(matrices, options, clock, tight), matrices, options, clock)
