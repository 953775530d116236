"""One Pyomo model with a scenario index, and the faster of HiGHS's algorithms."""

import pyomo.environ as pyo
from instance import CAUTION, COUNT, LEVEL, RETURNS, add_holdings, loss_of

returns = RETURNS.tolist()
m = pyo.ConcreteModel()
add_holdings(m)
m.cutoff = pyo.Var()
m.beyond = pyo.Var(range(COUNT), bounds=(0, None))
m.tail = pyo.Constraint(range(COUNT), rule=lambda m, s: loss_of(m, returns[s]) - m.cutoff - m.beyond[s] <= 0)
shortfall = m.cutoff + pyo.quicksum(m.beyond.values()) / (COUNT * (1 - LEVEL))
m.cost = pyo.Objective(expr=(1 - CAUTION) * loss_of(m, RETURNS.mean(axis=0).tolist()) + CAUTION * shortfall)
pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"solver": "simplex"}))
print(pyo.value(m.cost))
