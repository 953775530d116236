import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.firms = pyo.Set(initialize=["north", "east", "south"])
m.cost = pyo.Param(m.firms, initialize={"north": 20, "east": 30, "south": 40})
m.output = pyo.Var(m.firms, within=pyo.NonNegativeReals)
m.price = pyo.Var()
m.demand = pyo.Constraint(expr=m.price == 130 - sum(m.output.values()))
m.profit = pyo.Expression(m.firms, rule=lambda m, f: (m.price - m.cost[f]) * m.output[f] - m.output[f] ** 2 / 2)
