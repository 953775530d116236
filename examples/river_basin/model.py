import pyomo.environ as pyo

MARGIN = {"tannery": 31, "mill": 36, "dyeworks": 26}
# How much of a unit of each plant's output reaches each gauge as waste.
WASTE = {"weir": {"tannery": 2, "mill": 1, "dyeworks": 0}, "estuary": {"tannery": 1, "mill": 1, "dyeworks": 2}}
LIMIT = {"weir": 30, "estuary": 20}

model = m = pyo.ConcreteModel()
m.plants = pyo.Set(initialize=list(MARGIN))
m.gauges = pyo.Set(initialize=list(LIMIT))
m.output = pyo.Var(m.plants, within=pyo.NonNegativeReals)
m.profit = pyo.Expression(m.plants, rule=lambda m, p: (MARGIN[p] - sum(m.output.values())) * m.output[p])
m.quality = pyo.Constraint(m.gauges, rule=lambda m, g: sum(WASTE[g][p] * m.output[p] for p in m.plants) <= LIMIT[g])
m.charge = pyo.Var(m.gauges, within=pyo.NonNegativeReals)
