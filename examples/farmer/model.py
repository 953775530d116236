import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.Crops = pyo.Set(initialize=["wheat", "corn", "beets"])
m.Grains = pyo.Set(initialize=["wheat", "corn"], within=m.Crops)

m.land = pyo.Param(initialize=500)
m.tons_per_acre = pyo.Param(m.Crops, initialize={"wheat": 2.5, "corn": 3, "beets": 20})
m.seed_cost = pyo.Param(m.Crops, initialize={"wheat": 150, "corn": 230, "beets": 260})
m.price = pyo.Param(m.Crops, initialize={"wheat": 170, "corn": 150, "beets": 36})
m.cattle_need = pyo.Param(m.Grains, initialize={"wheat": 200, "corn": 240})
BEET_QUOTA, PRICE_PAST_QUOTA, MARKUP = 6000, 10, 1.4

m.acres = pyo.Var(m.Crops, within=pyo.NonNegativeReals)
m.sold = pyo.Var(m.Crops, bounds=lambda m, crop: (0, BEET_QUOTA if crop == "beets" else None))
m.bought = pyo.Var(m.Grains, within=pyo.NonNegativeReals)
m.dumped = pyo.Var(within=pyo.NonNegativeReals)

m.planted = pyo.Constraint(expr=pyo.quicksum(m.acres.values()) <= m.land)


@m.Constraint(m.Crops)
def harvest(m, crop):
    left = m.tons_per_acre[crop] * m.acres[crop] - m.sold[crop]
    return left + m.bought[crop] >= m.cattle_need[crop] if crop in m.Grains else left >= m.dumped


m.income = pyo.Expression(expr=pyo.sum_product(m.price, m.sold) + PRICE_PAST_QUOTA * m.dumped)
m.outlay = pyo.Expression(expr=pyo.sum_product(m.seed_cost, m.acres) + MARKUP * pyo.sum_product(m.price, m.bought))
m.profit = pyo.Objective(expr=m.income - m.outlay, sense=pyo.maximize)
