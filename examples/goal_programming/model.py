import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.radio = pyo.Var(within=pyo.NonNegativeReals, doc="spots bought")
m.posters = pyo.Var(within=pyo.NonNegativeReals, doc="sites rented")
m.budget = pyo.Constraint(expr=4 * m.radio + 2 * m.posters <= 60)

# Goals that cannot all be met within the budget.
m.young = pyo.Constraint(expr=2 * m.radio + 3 * m.posters >= 60)
m.old = pyo.Constraint(expr=5 * m.radio + m.posters >= 70)
m.even = pyo.Constraint(expr=m.radio == m.posters)
