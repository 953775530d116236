"""LandS (Louveaux and Smeers, 1988): install four kinds of power plant, then meet three slices of the load curve."""

import pyomo.environ as pyo

KINDS, SLICES = range(4), range(3)
INSTALLING, FUEL, HOURS = (10, 7, 16, 6), (4.0, 4.5, 3.2, 5.5), (10, 6, 1)

model = pyo.ConcreteModel()
model.load_slice = pyo.Param(SLICES, initialize=2, mutable=True)
model.installed = pyo.Var(KINDS, bounds=(0, None))
model.run = pyo.Var(KINDS, SLICES, bounds=(0, None))

outlay = sum(INSTALLING[k] * model.installed[k] for k in KINDS)
model.reserve = pyo.Constraint(expr=sum(model.installed[k] for k in KINDS) >= 12)
model.funds = pyo.Constraint(expr=outlay <= 120)
model.available = pyo.Constraint(KINDS, rule=lambda m, k: sum(m.run[k, s] for s in SLICES) <= m.installed[k])
model.covered = pyo.Constraint(SLICES, rule=lambda m, s: sum(m.run[k, s] for k in KINDS) >= m.load_slice[s])
model.cost = pyo.Objective(expr=outlay + sum(FUEL[k] * HOURS[s] * power for (k, s), power in model.run.items()))
