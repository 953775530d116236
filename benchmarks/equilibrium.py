"""Variational inequalities against the same problem as an NLP, and linear bilevel programs against big-M."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import emp
from benchmarks.timing import fastest, report

FIRST_SEED = 1_000  # SCIP's settings were tuned on seeds below this


def obstacle(size: int) -> Any:
    """A membrane on a grid 40 wide, with drift, a cubic spring and an obstacle at 0 that holds about half of it."""
    width, load = 40, np.random.default_rng(size).normal(0.0, 3.0, size).tolist()
    m = pyo.ConcreteModel()
    m.points = pyo.RangeSet(0, size - 1)
    m.x = pyo.Var(m.points, within=pyo.NonNegativeReals, initialize=1)

    @m.Expression(m.points)
    def force(m: Any, i: int) -> Any:
        neighbours = ((i - 1, 1.4), (i + 1, 0.6), (i - width, 1.0), (i + width, 1.0))
        pull = sum(weight * m.x[j] for j, weight in neighbours if 0 <= j < size)
        return 4.5 * m.x[i] - pull + 0.3 * m.x[i] ** 3 + load[i]

    return m


def residual(m: Any) -> float:
    return max(abs(min(m.x[i].value, pyo.value(m.force[i]))) for i in m.points)


def as_nlp(m: Any) -> None:
    """The tolerances are what it takes to bring the residual near 1e-8."""
    import pyomo_pounce  # noqa: F401  (registers the solver)

    m.pairs = Complementarity(m.points, rule=lambda m, i: complements(m.force[i] >= 0, m.x[i] >= 0))
    m.nothing = pyo.Objective(expr=0)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
    pyo.SolverFactory("pounce").solve(m, options={"tol": 1e-11, "bound_relax_factor": 1e-11})


def time_inequality(size: int) -> tuple[float, float]:
    m = obstacle(size)
    seconds, result = fastest(lambda: emp.solve(m, emp.parse("vi force x")))
    assert result.status == "solved"
    return seconds, residual(result.load())


def inequalities() -> None:
    (small, error), (large, large_error) = time_inequality(2_000), time_inequality(20_000)
    models = [obstacle(2_000) for _ in range(3)]
    pending = iter(models)
    peer, _ = fastest(lambda: as_nlp(next(pending)), len(models))
    figures = f"emp {small:.2f} s (residual {error:.0e}), as an NLP {peer:.2f} s (residual {residual(models[0]):.0e})"
    report("VI, 2,000 variables", figures, peer / small, "at least 5")
    report("VI, 20,000 variables", f"emp {large:.2f} s (residual {large_error:.0e})", large / small, "at most 15")


def packing(seed: int, size: int = 50, leaders: int = 10, rows: int = 12) -> Any:
    """The follower uses what the leader leaves of some resources. Its data are positive, so an M can be derived."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.use = rng.integers(1, 10, (rows, size)) * (rng.random((rows, size)) < 0.4)
    m.use[np.arange(size) % rows, np.arange(size)] = rng.integers(1, 10, size)
    m.taken = rng.integers(0, 10, (rows, leaders)) * (rng.random((rows, leaders)) < 0.4)
    m.stock, m.worth = 10 * m.taken.sum(axis=1) + rng.integers(50, 150, rows), rng.integers(1, 20, size)
    m.x, m.y = pyo.Var(range(leaders), bounds=(0, 10)), pyo.Var(range(size), within=pyo.NonNegativeReals)
    x, y = list(m.x.values()), list(m.y.values())
    m.limit = pyo.Constraint(range(rows), rule=lambda m, r: _dot(m.use[r], y) + _dot(m.taken[r], x) <= int(m.stock[r]))
    m.gain = pyo.Expression(expr=_dot(m.worth, y))
    m.cost = pyo.Objective(expr=_dot(rng.integers(-10, 10, leaders), x) + _dot(rng.integers(-10, 10, size), y))
    return m


def _dot(weights: Any, variables: list[Any]) -> Any:
    return sum(weight * var for weight, var in zip(weights.tolist(), variables, strict=True) if weight)


def with_big_m(m: Any) -> float:
    """No price need exceed the best worth per unit of its resource, and that bounds each reduced cost."""
    m, (rows, size) = m.clone(), m.use.shape
    with np.errstate(divide="ignore"):
        most_price = np.where(m.use > 0, m.worth / m.use, 0).max(axis=1)
        most_y = (m.stock[:, None] / m.use).min(axis=0)
    most_reduced = most_price @ m.use - m.worth
    m.price = pyo.Var(range(rows), within=pyo.NonNegativeReals)
    m.binds, m.is_used = pyo.Var(range(rows), within=pyo.Binary), pyo.Var(range(size), within=pyo.Binary)
    m.conditions = pyo.ConstraintList()
    for r in range(rows):
        m.conditions.add(m.price[r] <= float(most_price[r]) * m.binds[r])
        m.conditions.add(m.limit[r].upper - m.limit[r].body <= int(m.stock[r]) * (1 - m.binds[r]))
    for j in range(size):
        reduced = _dot(m.use[:, j], list(m.price.values())) - int(m.worth[j])
        m.conditions.add(reduced >= 0)
        m.conditions.add(reduced <= float(most_reduced[j]) * (1 - m.is_used[j]))
        m.conditions.add(m.y[j] <= float(most_y[j]) * m.is_used[j])
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 1e-6}))
    return float(pyo.value(m.cost))


def bilevel(count: int) -> None:
    ours, theirs, info = [], [], emp.parse("bilevel x max gain y limit")
    warm_up = packing(0, size=12, leaders=3, rows=4)  # so that neither side's first time has its imports
    emp.solve(warm_up, info)
    with_big_m(warm_up)
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        m = packing(seed)
        seconds, result = fastest(partial(emp.solve, m, info), 1)
        peer, optimum = fastest(partial(with_big_m, m), 1)
        assert result.status == "optimal" and result.objective is not None
        assert abs(result.objective - optimum) <= 1e-5 * abs(optimum), (result.objective, optimum)
        print(f"  seed {seed}: emp {seconds:.2f} s, big-M {peer:.2f} s", flush=True)
        ours.append(seconds)
        theirs.append(peer)
    figures = f"emp {sum(ours):.2f} s, big-M on HiGHS {sum(theirs):.2f} s"
    ratios = np.divide(theirs, ours)
    figures += f" (one by one, {ratios.min():.2g} to {ratios.max():.2g} times, median {np.median(ratios):.2g})"
    report(f"{count} linear bilevel programs, 50 follower variables", figures, sum(theirs) / sum(ours), "at least 2")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["vi", "bilevel"])
    parser.add_argument("--instances", type=int, default=10)
    arguments = parser.parse_args()
    if arguments.only != "bilevel":
        inequalities()
    if arguments.only != "vi":
        bilevel(arguments.instances)


if __name__ == "__main__":
    main()
