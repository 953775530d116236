"""A joint chance constraint with random right-hand sides, against the textbook big-M model on the same HiGHS."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pyomo.environ as pyo

import emp
from benchmarks.timing import fastest, report

SUPPLIERS, CUSTOMERS, SCENARIOS, RATIO = 10, 20, 500, 0.95
RIVALS_PATIENCE = 120  # seconds


def data() -> tuple[Any, Any, float]:
    """A transport problem whose customers' demands are correlated."""
    rng = np.random.default_rng(7)
    mean = rng.uniform(50, 150, CUSTOMERS)
    demand = mean * (1 + 0.1 * rng.standard_normal((SCENARIOS, 1)) + 0.2 * rng.standard_normal((SCENARIOS, CUSTOMERS)))
    return rng.uniform(1, 10, (SUPPLIERS, CUSTOMERS)), demand.clip(0).round(2), 2.2 * mean.sum() / SUPPLIERS


def transport() -> Any:
    freight, _, capacity = data()
    m = pyo.ConcreteModel()
    m.ship = pyo.Var(range(SUPPLIERS), range(CUSTOMERS), within=pyo.NonNegativeReals)
    m.capacity = pyo.Constraint(range(SUPPLIERS), rule=lambda m, i: sum(m.ship[i, :]) <= capacity)
    m.cost = pyo.Objective(expr=sum(freight[key] * m.ship[key] for key in m.ship))
    return m


def with_emp() -> float | None:
    m = transport()
    m.demand = pyo.Param(range(CUSTOMERS), initialize=0, mutable=True)
    m.served = pyo.Constraint(range(CUSTOMERS), rule=lambda m, j: sum(m.ship[:, j]) >= m.demand[j])
    rows = "\n".join(f"1/{SCENARIOS} {' '.join(map(str, row))}" for row in data()[1])
    result = emp.solve(m, emp.parse(f"jrandvar demand {rows} chance served {RATIO}"))
    return result.objective if result.status == "optimal" else None


def with_big_m() -> tuple[float, bool]:
    """M is each scenario's own demand, the least that is valid without looking across scenarios."""
    m, demand = transport(), data()[1].tolist()
    m.failed = pyo.Var(range(SCENARIOS), within=pyo.Binary)

    @m.Constraint(range(SCENARIOS), range(CUSTOMERS))
    def served(m: Any, s: int, j: int) -> Any:
        return sum(m.ship[i, j] for i in range(SUPPLIERS)) >= demand[s][j] * (1 - m.failed[s])

    m.mostly = pyo.Constraint(expr=sum(m.failed.values()) <= round((1 - RATIO) * SCENARIOS))
    results = pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 1e-6, "time_limit": RIVALS_PATIENCE})
    return pyo.value(m.cost), pyo.check_optimal_termination(results)


def main() -> None:
    ours, optimum = fastest(with_emp)
    theirs, (found, proved) = fastest(with_big_m, 1)
    if optimum is None or optimum > found * (1 + 1e-5) or (proved and optimum < found * (1 - 1e-5)):
        sys.exit(f"the optima differ: {optimum} and {found}")
    rival = f"big-M {theirs:.1f} s" + ("" if proved else f", stopped without a proof at {found:.2f}")
    report("joint chance constraint", f"{ours:.2f} s for {optimum:.2f}, {rival}", theirs / ours, "at least 10")


if __name__ == "__main__":
    main()
