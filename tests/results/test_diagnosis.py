import pyomo.environ as pyo
import pytest
from hypothesis import given

from tests.random_programs import RandomProgram
from tests.support import NEWSVENDOR_INFO, newsvendor, seeds, solve


def must_serve():
    m = newsvendor()
    m.order.setub(120)
    m.served = pyo.Constraint(expr=m.sales >= m.demand)
    return m


def test_the_rows_the_bound_and_the_outcome():
    assert solve(must_serve(), NEWSVENDOR_INFO).diagnosis["text"].splitlines() == [
        "These cannot all hold:",
        "  in_stock: sales <= order",
        "  served: demand <= sales",
        "  order <= 120",
        "  when demand = 150",
    ]


def test_one_outcome_among_many():
    outcomes = " ".join(f"1/5000 {130 if k == 777 else k / 50}" for k in range(5000))
    assert solve(must_serve(), f"randvar demand discrete {outcomes} stage 2 sales").diagnosis["scenarios"] == [
        "demand = 130"
    ]


def test_two_outcomes_that_one_decision_cannot_both_meet():
    m = newsvendor()
    m.exact = pyo.Constraint(expr=m.order == m.demand)
    found = solve(m, "randvar demand discrete .5 1 .5 2 stage 2 sales").diagnosis
    assert (found["rows"], found["scenarios"]) == (["exact"], ["demand = 1", "demand = 2"])


def test_a_conflict_that_needs_integrality():
    m = newsvendor()
    m.crates = pyo.Var(within=pyo.Integers, bounds=(0, 100))
    m.packed = pyo.Constraint(expr=20 * m.crates == m.demand)
    found = solve(m, NEWSVENDOR_INFO + "stage 2 crates").diagnosis
    assert (found["rows"], found["scenarios"], found["minimal"]) == (["packed"], ["demand = 150"], True)
    assert "whole" in found["text"]


def test_a_chance_constraint_is_named_with_the_rows_against_it():
    found = solve(must_serve(), NEWSVENDOR_INFO + "chance served 0.9").diagnosis
    assert found["rows"] == ["in_stock", "chance served 0.9"]


def test_a_nonlinear_conflict():
    m = newsvendor()
    m.disc = pyo.Constraint(expr=m.order**2 + m.sales**2 <= 1)
    m.least = pyo.Constraint(expr=m.order >= 2)
    assert solve(m).diagnosis["rows"] == ["disc", "least"]


@given(seeds)
def test_the_rows_named_conflict_by_themselves(seed):
    program = RandomProgram(4 * seed, stages=3)
    model = program.core()
    result = solve(model, program.text)
    if result.status != "infeasible":
        assert result.diagnosis is None
        return
    for row in model.rows.values():
        if row.name not in result.diagnosis["rows"]:
            row.deactivate()
    assert solve(model, program.text).status == "infeasible"


@pytest.mark.parametrize("curved", [False, True])
def test_the_variables_that_run_away(curved):
    m = newsvendor()
    m.wanted.deactivate()
    m.idle = pyo.Var(bounds=(0, 1))
    m.profit.expr -= m.idle**2 if curved else m.idle
    found = solve(m).diagnosis
    assert found["variables"] == ["order", "sales"]
    assert "as order, sales rise" in found["text"]
