import pyomo.environ as pyo

SEWING = {"coats": {"porto": 31, "lodz": 28}, "knitwear": {"porto": 12, "lodz": 15}}
CAPACITY = {"coats": {"porto": 52, "lodz": 44}, "knitwear": {"porto": 70, "lodz": 50}}
FREIGHT = {"porto": {"madrid": 1.5, "berlin": 5}, "lodz": {"madrid": 5.5, "berlin": 1}}
STORAGE = {"porto": 90, "lodz": 60}

model = m = pyo.ConcreteModel()
m.Products = pyo.Set(initialize=list(SEWING))
m.Factories = pyo.Set(initialize=list(FREIGHT))
m.Dealers = pyo.Set(initialize=["madrid", "berlin"])
m.Month = pyo.RangeSet(3)
m.demand = pyo.Param(m.Products, m.Dealers, m.Month, initialize=30)

m.make = pyo.Var(m.Products, m.Factories, m.Month, bounds=lambda m, p, f, t: (0, CAPACITY[p][f]))
m.hold = pyo.Var(m.Products, m.Factories, m.Month, within=pyo.NonNegativeReals)
m.ship = pyo.Var(m.Products, m.Factories, m.Dealers, m.Month, within=pyo.NonNegativeReals)


@m.Constraint(m.Products, m.Factories, m.Month)
def balance(m, p, f, t):
    carried = m.hold[p, f, t - 1] if t > 1 else 0
    return carried + m.make[p, f, t] == m.hold[p, f, t] + sum(m.ship[p, f, d, t] for d in m.Dealers)


@m.Constraint(m.Factories, m.Month)
def warehouse(m, f, t):
    return sum(m.hold[p, f, t] for p in m.Products) <= STORAGE[f]


@m.Constraint(m.Products, m.Dealers, m.Month)
def served(m, p, d, t):
    return sum(m.ship[p, f, d, t] for f in m.Factories) >= m.demand[p, d, t]


m.cost = pyo.Objective(
    expr=sum(SEWING[p][f] * m.make[p, f, t] + 2 * m.hold[p, f, t] for p, f, t in m.make)
    + sum(FREIGHT[f][d] * m.ship[p, f, d, t] for p, f, d, t in m.ship)
)
