import pandas as pd
import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
m.Month = pyo.Set(initialize=["dec", "jan", "feb"])
m.burn = pyo.Param(m.Month, initialize=20)

m.order = pyo.Var(m.Month, bounds=(0, 30))
m.rush = pyo.Var(m.Month, within=pyo.NonNegativeReals)
m.store = pyo.Var(m.Month, within=pyo.NonNegativeReals)


@m.Constraint(m.Month)
def balance(m, t):
    opening = 20 if t == m.Month.first() else m.store[m.Month.prev(t)] + m.order[m.Month.prev(t)]
    return opening + m.rush[t] == m.burn[t] + m.store[t]


m.cost = pyo.Objective(expr=sum(3 * m.order[t] + 8 * m.rush[t] + 0.5 * m.store[t] for t in m.Month))

# The same four winters, in two forms: as a DataFrame, and as components of the model.
winters = pd.DataFrame(
    {"probability": [0.3, 0.2, 0.1, 0.4], "burn[jan]": [16, 16, 28, 28], "burn[feb]": [12, 22, 20, 36]},
    index=["mild", "late", "early", "hard"],
)

m.Winters = pyo.Set(initialize=list(winters.index))
m.odds = pyo.Param(m.Winters, initialize=winters["probability"].to_dict())
m.burnt = pyo.Param(["jan", "feb"], m.Winters, initialize=lambda m, t, w: winters.at[w, f"burn[{t}]"])
