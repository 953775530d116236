import pyomo.environ as pyo

SIZE = {"harbour": 90, "airport": 50, "town": 40}
RENT = {"harbour": 260, "airport": 110, "town": 150}
HANDLING = {"harbour": 1, "airport": 3, "town": 2}
COURIER = 9

model = m = pyo.ConcreteModel()
m.Sites = pyo.Set(initialize=list(SIZE))
m.parcels = pyo.Param(initialize=80)

m.leased = pyo.Var(m.Sites, within=pyo.Binary)
m.rent = pyo.Var(m.Sites, bounds=(0, max(RENT.values())))
m.handled = pyo.Var(m.Sites, bounds=lambda m, site: (0, SIZE[site]))
m.by_courier = pyo.Var(within=pyo.NonNegativeReals)

m.delivered = pyo.Constraint(expr=pyo.quicksum(m.handled.values()) + m.by_courier == m.parcels)
m.pay = pyo.Constraint(m.Sites, rule=lambda m, site: m.rent[site] >= RENT[site])
m.shut = pyo.Constraint(m.Sites, rule=lambda m, site: m.handled[site] <= 0)
m.cost = pyo.Objective(expr=sum(m.rent[s] + HANDLING[s] * m.handled[s] for s in m.Sites) + COURIER * m.by_courier)
