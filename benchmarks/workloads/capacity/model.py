import pandas as pd
import pyomo.environ as pyo
from instance import DEMANDS, TOWNS, add_building, add_trucking

demands = pd.DataFrame(DEMANDS, columns=[f"demand[{j}]" for j in TOWNS])

model = pyo.ConcreteModel()
model.demand = pyo.Param(TOWNS, initialize=80, mutable=True)
model.cost = pyo.Objective(expr=add_building(model) + add_trucking(model, model.demand))
