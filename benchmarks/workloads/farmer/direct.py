"""One Pyomo model with a scenario index, and the faster of HiGHS's algorithms."""

import pyomo.environ as pyo
from instance import BUYING, COUNT, CROPS, DUMPING, GRAINS, KEPT, QUOTA, SELLING, YIELDS, add_sowing

harvest = dict(zip(CROPS, YIELDS.T.tolist(), strict=True))
m = pyo.ConcreteModel()
m.S = pyo.RangeSet(0, COUNT - 1)
sowing = add_sowing(m)
m.sold = pyo.Var(CROPS, m.S, bounds=lambda m, c, s: (0, QUOTA if c == "beets" else None))
m.bought = pyo.Var(GRAINS, m.S, bounds=(0, None))
m.dumped = pyo.Var(m.S, bounds=(0, None))


@m.Constraint(CROPS, m.S)
def kept(m, c, s):
    return harvest[c][s] * m.area[c] - m.sold[c, s] + (m.bought[c, s] if c in GRAINS else -m.dumped[s]) >= KEPT[c]


spent = pyo.quicksum(BUYING[c] * tons for (c, _), tons in m.bought.items())
earned = pyo.quicksum(SELLING[c] * tons for (c, _), tons in m.sold.items()) + DUMPING * pyo.quicksum(m.dumped.values())
m.cost = pyo.Objective(expr=sowing + (spent - earned) / COUNT)
pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"solver": "ipm"}))
print(pyo.value(m.cost))
