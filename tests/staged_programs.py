"""Random multistage linear programs with independent stages, of the kinds that SDDP takes."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo


@dataclass
class StagedProgram:
    """Stage t learns p[t,0] and p[t,1]. Rows reach back to any stage, and costs may be learnt late.

    Some programs lack bounds or slack, so that many are unbounded or infeasible, or have incomplete recourse.
    """

    seed: int
    integer: bool = False
    cvar: bool = False

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.stages = int(rng.integers(2, 6))
        self.sense = [pyo.minimize, pyo.maximize][rng.integers(2)]
        lines = ["stage by T p x slack"]
        for t in range(2, self.stages + 1):
            weights = rng.integers(1, 5, rng.integers(1, 4))
            if rng.random() < 0.7:
                outcomes = (f"{w}/{weights.sum()} {rng.integers(1, 6)} {rng.integers(1, 6)}" for w in weights)
                lines.append(f"jrandvar p[{t},0] p[{t},1] " + " ".join(outcomes))
            else:
                lines += [f"randvar p[{t},{k}] discrete 1/3 {rng.integers(1, 6)} 2/3 {k + 2}" for k in range(2)]
        if self.cvar:
            lines.append("cvarup 0.7" if self.sense == pyo.minimize else "cvarlo 0.3")
        self.text = "\n".join(lines)

    def core(self):
        rng, last = np.random.default_rng([self.seed, 1]), self.stages
        openness, rigidity = rng.choice([0, 0.2, 0.6]), rng.choice([0, 0.3, 0.8])
        m = pyo.ConcreteModel()
        m.T = pyo.RangeSet(last)
        m.p = pyo.Param(range(2, last + 1), [0, 1], initialize=1, mutable=True)
        m.x = pyo.Var(m.T, range(3))
        m.slack = pyo.Var(m.T, range(2), within=pyo.NonNegativeReals)
        m.rows = pyo.ConstraintList()

        def datum(earliest, latest):
            number = int(rng.integers(-3, 4))
            if latest == 1 or rng.random() < 0.5:
                return number
            first, second = (m.p[int(rng.integers(max(earliest, 2), latest + 1)), k] for k in range(2))
            return [number * first, first / second, first - number, (first - 2) * (second - 3)][rng.integers(4)]

        cost = datum(1, last) + sum(1e-3 * p for p in m.p.values())
        for t in m.T:
            for j in range(3):
                m.x[t, j].setlb(None if rng.random() < openness / 2 else -2)
                m.x[t, j].setub(None if rng.random() < openness else 3 + datum(1, last) / 4)
                if self.integer and t == 1 and j:
                    m.x[t, j].domain = pyo.Integers
                    m.x[t, j].bounds = -3, 6
                cost += datum(t, last) * m.x[t, j]
            for k in range(2):
                reached = [int(s) for s in rng.integers(1, t + 1, rng.integers(1, 5))]
                body = m.x[t, k] + sum(datum(s, t) * m.x[s, int(rng.integers(3))] for s in reached)
                slack = 0 if rng.random() < rigidity else m.slack[t, k]
                side, kind = datum(1, t), rng.integers(4)
                m.rows.add((side, body + slack, [None, None, side + 6, side][kind]))
                cost += 9 * m.slack[t, k]
        m.cost = pyo.Objective(expr=int(self.sense) * cost, sense=self.sense)
        return m
