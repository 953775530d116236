import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.Wards = pyo.Set(initialize=["surgery", "maternity"])
m.needed = pyo.Param(m.Wards, initialize=10, doc="units of blood in a day")
m.level = pyo.Param(m.Wards, initialize={"surgery": 0.85, "maternity": 0.6})

m.kept = pyo.Var(m.Wards, within=pyo.NonNegativeReals)
m.enough = pyo.Constraint(m.Wards, rule=lambda m, ward: m.kept[ward] >= m.needed[ward])
m.cost = pyo.Objective(expr=3 * m.kept["surgery"] + 2 * m.kept["maternity"])
