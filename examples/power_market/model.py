import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.appetite = pyo.Param(initialize=100)
m.capacity = pyo.Var(within=pyo.NonNegativeReals)
m.output = pyo.Var(within=pyo.NonNegativeReals)
m.price = pyo.Var(within=pyo.NonNegativeReals)
m.within_capacity = pyo.Constraint(expr=m.output <= m.capacity)
m.profit = pyo.Objective(expr=(m.price - 10) * m.output - 30 * m.capacity, sense=pyo.maximize)
m.excess_supply = pyo.Expression(expr=m.output - (m.appetite - m.price))
