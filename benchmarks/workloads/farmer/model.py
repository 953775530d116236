import pandas as pd
import pyomo.environ as pyo
from instance import CROPS, YIELDS, add_sowing, add_trade

harvests = pd.DataFrame(YIELDS, columns=[f"harvest[{c}]" for c in CROPS])

model = pyo.ConcreteModel()
model.harvest = pyo.Param(CROPS, initialize=1, mutable=True)
model.cost = pyo.Objective(expr=add_sowing(model) + add_trade(model, model.harvest))
