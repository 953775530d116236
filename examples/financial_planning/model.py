import pyomo.environ as pyo

SAVINGS, GOAL = 60, 70

model = m = pyo.ConcreteModel()
m.Assets = pyo.Set(initialize=["shares", "deposit"])
m.Year = pyo.RangeSet(0, 3)
m.growth = pyo.Param(m.Assets, m.Year, initialize=1.04)  # over the year that ends then

m.invest = pyo.Var(m.Assets, [0, 1, 2], within=pyo.NonNegativeReals)
m.over = pyo.Var(within=pyo.NonNegativeReals)
m.under = pyo.Var(within=pyo.NonNegativeReals)


@m.Expression(m.Year)
def wealth(m, t):
    return sum(m.growth[a, t] * m.invest[a, t - 1] for a in m.Assets) if t else SAVINGS


m.reinvest = pyo.Constraint([0, 1, 2], rule=lambda m, t: sum(m.invest[a, t] for a in m.Assets) == m.wealth[t])
m.goal = pyo.Constraint(expr=m.wealth[3] == GOAL + m.over - m.under)
m.utility = pyo.Objective(expr=m.over - 5 * m.under, sense=pyo.maximize)
