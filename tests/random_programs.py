"""Random multistage linear programs, each written twice: as a core with annotations, and scenario by scenario."""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

WIDTH = 2


@dataclass
class RandomProgram:
    """Stage t has two decisions and learns p[t,0] and p[t,1], which stand in sides, coefficients, costs and bounds."""

    seed: int
    stages: int = 0
    integer: bool = False
    sense: int = pyo.minimize
    always_feasible: bool = False

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.stages = self.stages or int(rng.integers(2, 5))
        self.later = range(2, self.stages + 1)
        self.outcomes = {}
        for t in self.later:
            count = int(rng.integers(1, 4))
            weights = rng.integers(1, 5, count)
            self.outcomes[t] = [(int(w), int(weights.sum()), rng.integers(1, 6, 2).tolist()) for w in weights]

    @property
    def text(self):
        lines = ["stage by T p x slack"]
        for t, outcomes in self.outcomes.items():
            lines.append(f"jrandvar p[{t},0] p[{t},1] " + " ".join(f"{w}/{n} {a} {b}" for w, n, (a, b) in outcomes))
        return "\n".join(lines)

    def _rows_and_cost(self, p, x, slack):
        rng = np.random.default_rng([self.seed, 1])

        def datum(t):
            number = int(rng.integers(-3, 4))
            if t == 1 or rng.random() < 0.5:
                return number
            first, second = (p[int(rng.integers(2, t + 1)), k] for k in range(2))
            return [number * first, first / second, first - number][rng.integers(3)]

        rows, cost = [], datum(self.stages)
        for t in range(1, self.stages + 1):
            for _ in range(2):
                body = sum(datum(t) * x[int(rng.integers(1, t + 1)), j] for j in range(WIDTH)) + x[t, 0]
                side, kind = datum(t), rng.integers(4)
                rows.append((side, body + slack[t], None))
                if kind == 0:
                    rows.append((None, body - slack[t], side + 6))
            cost += sum(datum(int(rng.integers(t, self.stages + 1))) * x[t, j] for j in range(WIDTH)) + 9 * slack[t]
        return rows, self.sense * cost

    def _domain(self, j):
        return pyo.Integers if self.integer and j == 1 else pyo.Reals

    def _slack_bounds(self):
        return 0, None if self.always_feasible or self.seed % 4 else 1

    def core(self):
        m = pyo.ConcreteModel()
        m.T = pyo.RangeSet(self.stages)
        m.p = pyo.Param(list(self.later), [0, 1], initialize=1, mutable=True)
        last = self.stages
        # The bound on the second decision is learnt in the last stage, and so must hold in every outcome.
        m.x = pyo.Var(
            m.T,
            range(WIDTH),
            within=lambda m, t, j: self._domain(j),
            bounds=lambda m, t, j: (-2, m.p[last, 0] + m.p[last, 1] if j else 5),
        )
        m.slack = pyo.Var(m.T, bounds=self._slack_bounds())
        rows, cost = self._rows_and_cost(m.p, m.x, m.slack)
        m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k])
        m.cost = pyo.Objective(expr=cost + sum(1e-3 * p for p in m.p.values()), sense=self.sense)
        return m

    def by_scenario(self):
        """The textbook form: a copy of everything per scenario, tied by non-anticipativity rows."""
        paths = list(itertools.product(*(range(len(self.outcomes[t])) for t in self.later)))
        m = pyo.ConcreteModel()
        stages = range(1, self.stages + 1)
        m.x = pyo.Var(range(len(paths)), stages, range(WIDTH), within=lambda m, s, t, j: self._domain(j))
        m.slack = pyo.Var(range(len(paths)), stages, bounds=self._slack_bounds())
        m.rows = pyo.ConstraintList()
        total, first_through = 0, {}
        for s, path in enumerate(paths):
            drawn = {t: self.outcomes[t][k] for t, k in zip(self.later, path, strict=True)}
            p = {(t, k): values[k] for t, (_, _, values) in drawn.items() for k in range(2)}
            x = {(t, j): m.x[s, t, j] for t in stages for j in range(WIDTH)}
            for (t, j), var in x.items():
                var.bounds = -2, p[self.stages, 0] + p[self.stages, 1] if j else 5
                if (twin := first_through.setdefault(path[: t - 1], s)) != s:
                    m.rows.add(var == m.x[twin, t, j])
                    m.rows.add(m.slack[s, t] == m.slack[twin, t])
            rows, cost = self._rows_and_cost(p, x, {t: m.slack[s, t] for t in stages})
            for row in rows:
                m.rows.add(row)
            total += float(np.prod([w / n for w, n, _ in drawn.values()])) * (cost + 1e-3 * sum(p.values()))
        m.cost = pyo.Objective(expr=total, sense=self.sense)
        return m
