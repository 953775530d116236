"""The extensive form by mpi-sppy, with the faster of HiGHS's algorithms."""

import pyomo.environ as pyo
from instance import COUNT, DEMANDS, add_building, add_trucking
from mpisppy.utils import sputils


def scenario(name):
    m = pyo.ConcreteModel()
    building = add_building(m)
    m.cost = pyo.Objective(expr=building + add_trucking(m, DEMANDS[int(name)].tolist()))
    sputils.attach_root_node(m, building, [m.built])
    m._mpisppy_probability = 1 / COUNT
    return m


whole = sputils.create_EF([str(s) for s in range(COUNT)], scenario)
pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(whole, options={"solver": "ipm"}))
print(pyo.value(whole.EF_Obj))
