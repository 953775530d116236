import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.Quarter = pyo.Set(initialize=["spring", "summer", "autumn"])
m.demand = pyo.Param(m.Quarter, initialize=40)

m.brewed = pyo.Var(m.Quarter, bounds=(0, 70))
m.bought_in = pyo.Var(m.Quarter, within=pyo.NonNegativeReals)
m.cellar = pyo.Var(m.Quarter, bounds=(0, 50))


@m.Constraint(m.Quarter)
def balance(m, q):
    opening = 0 if q == m.Quarter.first() else m.cellar[m.Quarter.prev(q)]
    return opening + m.brewed[q] + m.bought_in[q] == m.demand[q] + m.cellar[q]


m.cost = pyo.Objective(expr=sum(4 * m.brewed[q] + 12 * m.bought_in[q] + m.cellar[q] for q in m.Quarter))
