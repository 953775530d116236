"""The extensive form by mpi-sppy, with the orders of emp.info and the faster of HiGHS's algorithms."""

import re
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from instance import FIRST_ORDERS, GOODS, QUARTERS, YARDS, add_operations
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.utils import sputils

SHAPE = (15, 15, 15)
COUNT = int(np.prod(SHAPE))
PATTERNS = np.loadtxt(re.findall(r"1/15(.*)", Path("emp.info").read_text())).reshape(3, 15, len(GOODS), len(YARDS))


def scenario(name):
    turns = np.unravel_index(int(name), SHAPE)
    orders = {
        (g, y, q): float(PATTERNS[q - 2, turns[q - 2], i, j]) if q > 1 else FIRST_ORDERS
        for q in QUARTERS
        for i, g in enumerate(GOODS)
        for j, y in enumerate(YARDS)
    }
    m = pyo.ConcreteModel()
    m.Quarters = pyo.Set(initialize=QUARTERS)
    costs = add_operations(m, orders)
    m.cost = pyo.Objective(expr=sum(costs.values()))
    nodes = [None, "ROOT", f"ROOT_{turns[0]}", f"ROOT_{turns[0]}_{turns[1]}"]
    m._mpisppy_probability, m._mpisppy_node_list = 1 / COUNT, []
    for q in QUARTERS[:-1]:
        decided = [v for var in (m.fired, m.stored, m.hauled, m.lost) for index, v in var.items() if index[-1] == q]
        node = ScenarioNode(nodes[q], 1 / 15 if q > 1 else 1.0, q, costs[q], decided, m, parent_name=nodes[q - 1])
        m._mpisppy_node_list.append(node)
    return m


whole = sputils.create_EF([str(s) for s in range(COUNT)], scenario)
pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(whole, options={"solver": "simplex"}))
print(pyo.value(whole.EF_Obj))
