"""The extensive form by mpi-sppy, with the faster of HiGHS's algorithms."""

import pyomo.environ as pyo
from instance import COUNT, CROPS, YIELDS, add_sowing, add_trade
from mpisppy.utils import sputils


def scenario(name):
    m = pyo.ConcreteModel()
    sowing = add_sowing(m)
    m.cost = pyo.Objective(expr=sowing + add_trade(m, dict(zip(CROPS, YIELDS[int(name)].tolist(), strict=True))))
    sputils.attach_root_node(m, sowing, [m.area])
    m._mpisppy_probability = 1 / COUNT
    return m


whole = sputils.create_EF([str(s) for s in range(COUNT)], scenario)
pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(whole, options={"solver": "ipm"}))
print(pyo.value(whole.EF_Obj))
