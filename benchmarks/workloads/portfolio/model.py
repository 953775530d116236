import pandas as pd
import pyomo.environ as pyo
from instance import CAUTION, FUNDS, RETURNS, add_holdings, loss_of

history = pd.DataFrame(RETURNS, columns=[f"percent[{f}]" for f in FUNDS])

model = pyo.ConcreteModel()
add_holdings(model)
model.percent = pyo.Param(FUNDS, initialize=1, mutable=True)
model.loss = pyo.Expression(expr=loss_of(model, model.percent))
model.shortfall = pyo.Var()
model.cost = pyo.Objective(expr=(1 - CAUTION) * model.loss + CAUTION * model.shortfall)
