import pyomo.environ as pyo

from tests.support import close, solve


def test_a_limit_on_the_tolerance_does_not_make_a_mip_infeasible():
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(within=pyo.Integers, bounds=(0, 3)), pyo.Var(bounds=(-3, 2))
    m.y, m.low, m.high = (pyo.Var(range(3), within=pyo.Binary) for _ in range(3))
    m.mass = pyo.Var([0, 1], bounds=lambda m, k: (0, [599.9999, 1000 * (0.4 + 1e-9)][k]))
    m.rows = pyo.ConstraintList()
    for s, (a, b, c, below, above) in enumerate([(3, 3, -1, 3, 14), (-1, 2, 0, 5, 5), (-4, -4, 2, 16, 5)]):
        m.rows.add(m.t - (a * m.x + b * m.y[s] + c) <= below * m.low[s])
        m.rows.add(a * m.x + b * m.y[s] + c - m.t <= above * m.high[s])
    for k, flag in enumerate([m.low, m.high]):
        m.rows.add(m.mass[k] == 400 * flag[0] + 200 * flag[1] + 400 * flag[2])
    m.goal = pyo.Objective(expr=m.t, sense=pyo.maximize)
    assert solve(m).objective == close(2)
