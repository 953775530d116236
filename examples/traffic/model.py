import pyomo.environ as pyo

# A road's minutes when empty, and for each thousand cars.
ROADS = {"ab": (0, 10), "bd": (50, 1), "ac": (50, 1), "cd": (0, 10), "bc": (10, 1)}
ROUTES = {"north": ["ab", "bd"], "south": ["ac", "cd"], "bridge": ["ab", "bc", "cd"]}

model = m = pyo.ConcreteModel()
m.roads = pyo.Set(initialize=list(ROADS))
m.routes = pyo.Set(initialize=list(ROUTES))
m.cars = pyo.Var(m.routes, within=pyo.NonNegativeReals)
m.flow = pyo.Expression(m.roads, rule=lambda m, a: sum(m.cars[r] for r in m.routes if a in ROUTES[r]))
m.minutes = pyo.Expression(m.routes, rule=lambda m, r: sum(ROADS[a][0] + ROADS[a][1] * m.flow[a] for a in ROUTES[r]))
m.trips = pyo.Constraint(expr=sum(m.cars.values()) == 6)
m.journey = pyo.Var()
