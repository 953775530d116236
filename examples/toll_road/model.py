import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.roads = pyo.Set(initialize=["motorway", "old"])
m.toll = pyo.Var(bounds=(0, 100))
m.cars = pyo.Var(m.roads, bounds=(0, 300))
m.trips = pyo.Constraint(expr=sum(m.cars.values()) == 300)
m.cost = pyo.Expression(m.roads)
m.cost["motorway"] = 10 + 0.1 * m.cars["motorway"] + m.toll
m.cost["old"] = 40 + 0.2 * m.cars["old"]
m.revenue = pyo.Objective(expr=m.toll * m.cars["motorway"], sense=pyo.maximize)
