import pyomo.environ as pyo

# For each sewing line: the cost of a piece, and the most pieces in a month.
LINES = {
    ("coats", "porto"): (31, 52),
    ("coats", "lodz"): (28, 44),
    ("knitwear", "porto"): (12, 70),
    ("knitwear", "lodz"): (15, 50),
}
LANES = {("porto", "madrid"): 1.5, ("porto", "berlin"): 5, ("lodz", "madrid"): 5.5, ("lodz", "berlin"): 1}
SHELVES = {"porto": 90, "lodz": 60}
SHELF_RENT = 2

model = m = pyo.ConcreteModel()
m.Garment = pyo.Set(initialize=["coats", "knitwear"])
m.Factory = pyo.Set(initialize=list(SHELVES))
m.City = pyo.Set(initialize=["madrid", "berlin"])
m.Month = pyo.RangeSet(3)
m.demand = pyo.Param(m.Garment, m.City, m.Month, initialize=30)

m.make = pyo.Var(m.Garment, m.Factory, m.Month, bounds=lambda m, garment, site, _: (0, LINES[garment, site][1]))
m.hold = pyo.Var(m.Garment, m.Factory, m.Month, bounds=(0, None))
m.ship = pyo.Var(m.Garment, m.Factory, m.City, m.Month, bounds=(0, None))


@m.Constraint(m.Garment, m.Factory, m.Month)
def stocktaking(m, garment, site, month):
    added = m.hold[garment, site, month] - (0 if month == 1 else m.hold[garment, site, month - 1])
    return added == m.make[garment, site, month] - sum(m.ship[garment, site, :, month])


@m.Constraint(m.Factory, m.Month)
def warehouse(m, site, month):
    return sum(m.hold[:, site, month]) <= SHELVES[site]


@m.Constraint(m.Garment, m.City, m.Month)
def served(m, garment, city, month):
    return sum(m.ship[garment, :, city, month]) >= m.demand[garment, city, month]


sewing = sum(price * sum(m.make[garment, site, :]) for (garment, site), (price, _) in LINES.items())
haulage = sum(price * sum(m.ship[:, site, city, :]) for (site, city), price in LANES.items())
m.cost = pyo.Objective(expr=sewing + haulage + SHELF_RENT * sum(m.hold.values()))
