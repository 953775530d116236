import pyomo.environ as pyo
import pytest

from tests.support import close, refusal, solve

ROWS = {
    "x == 3": (lambda x: x == 3, lambda x: x - 3),
    "3x == x + 2": (lambda x: 3 * x == x + 2, lambda x: 2 * x - 2),
    "x <= 3": (lambda x: x <= 3, lambda x: x - 3),
    "x >= 3": (lambda x: x >= 3, lambda x: 3 - x),
    "2 <= x <= 4": (lambda x: pyo.inequality(2, x, 4), lambda x: max(2 - x, x - 4, 0)),
}
PENALTIES = {"abs": abs, "sqr": lambda r: r * r, "maxz": lambda r: max(r, 0)}


def model_with(relation, slope, sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 8))
    m.row = pyo.Constraint(expr=relation(m.x))
    m.goal = pyo.Objective(expr=sense * slope * m.x, sense=sense)
    return m


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(("slope", "sense"), [(1, pyo.minimize), (-3, pyo.maximize)])
def test_against_a_grid(row, penalty, slope, sense):
    relation, residual = ROWS[row]
    result = solve(model_with(relation, slope, sense), f"adjustequ row {penalty} 2")
    best = min(slope * x + 2 * PENALTIES[penalty](residual(x)) for x in (k / 16 for k in range(-32, 129)))
    assert (result.status, sense * result.objective) == ("optimal", close(best, 1e-5))
    assert result.soft[0]["cost"] == close(best - slope * result.values["x"], 1e-5)


def test_swapped_sides_are_warned_of():
    model = model_with(lambda x: x**2 + 1 == 2 * x + 4, 1, pyo.minimize)
    assert "swapped" in solve(model, "adjustequ row maxz").warnings[0]


def test_a_row_is_softened_once():
    assert "already named" in refusal(model_with(ROWS["x == 3"][0], 1, pyo.minimize), "adjustequ row abs row sqr")


@pytest.mark.parametrize("mutable", [False, True])
def test_a_range_with_equal_ends_is_still_a_range(mutable):
    m = pyo.ConcreteModel()
    m.end = pyo.Param(["low", "high"], initialize=5, mutable=mutable)
    m.x = pyo.Var(bounds=(0, 9))
    m.band = pyo.Constraint(expr=(m.end["low"], m.x, m.end["high"]))
    m.cost = pyo.Objective(expr=m.x)
    assert solve(m, "adjustequ band maxz 3").objective == close(5)


def test_the_users_names_do_not_collide_with_new_ones():
    m = pyo.ConcreteModel()
    m.penalty = pyo.Var([1, 2], bounds=(0, 9))
    m.goal = pyo.Constraint(expr=m.penalty[1] >= 4)
    m.cost = pyo.Objective(expr=m.penalty[1] ** 2 + (m.penalty[2] - 7) ** 2)
    result = solve(m, "adjustequ goal maxz 2")
    assert (result.status, result.objective) == ("optimal", close(7))
