import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.herders = pyo.Set(initialize=["hill", "vale"])
m.wish = pyo.Param(m.herders, initialize={"hill": 80, "vale": 30})
m.herd = pyo.Var(m.herders, within=pyo.NonNegativeReals)
m.seen = pyo.Var(m.herders, within=pyo.NonNegativeReals)
m.regret = pyo.Expression(m.herders, rule=lambda m, h: m.herd[h] - m.wish[h])


@m.Constraint(m.herders)
def grass(m, h):
    return m.herd[h] + 0.5 * sum(m.seen[other] for other in m.herders if other != h) <= 70
