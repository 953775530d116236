import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.demand = pyo.Param(initialize=200)
m.price = pyo.Param(initialize=5)
m.order = pyo.Var(within=pyo.NonNegativeReals)
m.sales = pyo.Var(within=pyo.NonNegativeReals)
m.in_stock = pyo.Constraint(expr=m.sales <= m.order)
m.wanted = pyo.Constraint(expr=m.sales <= m.demand)
m.profit = pyo.Objective(expr=m.price * m.sales - 2 * m.order, sense=pyo.maximize)
