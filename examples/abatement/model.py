import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.countries = pyo.Set(initialize=["upland", "coast"])
m.effort = pyo.Param(m.countries, initialize={"upland": 1, "coast": 2})
m.cut = pyo.Var(m.countries, within=pyo.NonNegativeReals)
m.loss = pyo.Var(m.countries)


@m.Constraint(m.countries)
def account(m, c):
    return m.loss[c] == m.effort[c] * m.cut[c] ** 2 / 2 + (100 - sum(m.cut.values())) ** 2 / 2
