import pyomo.environ as pyo
from instance import FIRST_ORDERS, GOODS, QUARTERS, YARDS, add_operations

model = pyo.ConcreteModel()
model.Quarters = pyo.Set(initialize=QUARTERS)
model.orders = pyo.Param(GOODS, YARDS, model.Quarters, initialize=FIRST_ORDERS, mutable=True)
model.cost = pyo.Objective(expr=sum(add_operations(model, model.orders).values()))
