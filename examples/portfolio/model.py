import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.Assets = pyo.Set(initialize=["bonds", "shares", "gold"])
m.yearly = pyo.Param(m.Assets, initialize=0, doc="return, in percent")
m.caution = pyo.Param(initialize=0.4, doc="the weight on the bad years")

m.share = pyo.Var(m.Assets, bounds=(0, 1))
m.bad_years = pyo.Var(doc="receives a risk measure of the gain")
m.invested = pyo.Constraint(expr=pyo.quicksum(m.share.values()) == 1)

m.gain = pyo.Expression(expr=pyo.sum_product(m.yearly, m.share))
m.blend = pyo.Objective(expr=(1 - m.caution) * m.gain + m.caution * m.bad_years, sense=pyo.maximize)
