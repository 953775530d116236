"""A year of hydrothermal scheduling: two lakes drain into a third, and thermal stations cover the rest of the demand.

Water is in cubic hectometres, energy in GWh, and money in thousands.
"""

import pyomo.environ as pyo

DEMAND = [410, 395, 370, 340, 325, 335, 365, 380, 350, 345, 375, 415]
# capacity, water at the start, most through the turbines in a month, GWh per unit, inflow in January
LAKES = {"glacier": (520, 300, 110, 1.3, 30), "moor": (260, 150, 80, 0.8, 70), "valley": (140, 70, 210, 0.45, 25)}
STATIONS = {"biomass": (60, 32), "combined_cycle": (90, 74), "diesel": (50, 190)}  # GWh a month, and cost per GWh
BLACKOUT_COST = 900
DEFICIT_COST = 120  # per unit of water by which a lake ends the year below its start

model = m = pyo.ConcreteModel()
m.Month = pyo.RangeSet(12)
m.Lake = pyo.Set(initialize=list(LAKES))
m.Station = pyo.Set(initialize=list(STATIONS))
m.runoff = pyo.Param(m.Month, m.Lake, initialize=lambda m, t, lake: LAKES[lake][4], mutable=True)

m.stored = pyo.Var(m.Month, m.Lake, bounds=lambda m, t, lake: (0, LAKES[lake][0]))
m.turbined = pyo.Var(m.Month, m.Lake, bounds=lambda m, t, lake: (0, LAKES[lake][2]))
m.bypassed = pyo.Var(m.Month, m.Lake, within=pyo.NonNegativeReals)
m.thermal = pyo.Var(m.Month, m.Station, bounds=lambda m, t, station: (0, STATIONS[station][0]))
m.blackout = pyo.Var(m.Month, within=pyo.NonNegativeReals)
m.deficit = pyo.Var(m.Lake, within=pyo.NonNegativeReals)


def outflow(t, lake):
    return m.turbined[t, lake] + m.bypassed[t, lake]


@m.Constraint(m.Month, m.Lake)
def continuity(m, t, lake):
    before = LAKES[lake][1] if t == 1 else m.stored[t - 1, lake]
    from_above = outflow(t, "glacier") + outflow(t, "moor") if lake == "valley" else 0
    return m.stored[t, lake] - before == m.runoff[t, lake] + from_above - outflow(t, lake)


@m.Constraint(m.Month)
def supply(m, t):
    hydro = sum(LAKES[lake][3] * m.turbined[t, lake] for lake in m.Lake)
    return hydro + sum(m.thermal[t, :]) + m.blackout[t] >= DEMAND[t - 1]


m.refill = pyo.Constraint(m.Lake, rule=lambda m, lake: m.stored[12, lake] + m.deficit[lake] >= LAKES[lake][1])
m.cost = pyo.Objective(
    expr=sum(STATIONS[station][1] * m.thermal[t, station] for t, station in m.thermal)
    + BLACKOUT_COST * sum(m.blackout.values())
    + DEFICIT_COST * sum(m.deficit.values())
)
