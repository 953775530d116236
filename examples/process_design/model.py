import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.feed = pyo.Var(bounds=(0, 40))
m.product = pyo.Var(bounds=(0, 20))
m.capital = pyo.Var(bounds=(0, 100))
m.tubular = pyo.BooleanVar(doc="a tubular reactor, or else a stirred tank")

m.tube_yield = pyo.Constraint(expr=m.product <= 6 * pyo.log(1 + m.feed))
m.tube_cost = pyo.Constraint(expr=m.capital >= 30)
m.tank_yield = pyo.Constraint(expr=m.product <= 3 * pyo.sqrt(m.feed))
m.tank_cost = pyo.Constraint(expr=m.capital >= 8)

m.profit = pyo.Objective(expr=5 * m.product - 2 * m.feed - m.capital, sense=pyo.maximize)
