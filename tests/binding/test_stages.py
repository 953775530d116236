import pyomo.environ as pyo
import pytest

from tests.support import NEWSVENDOR_INFO, close, newsvendor, refusal, solve

DEMAND = "randvar demand discrete 0.3 60 0.4 100 0.3 150\n"


def with_objective_variable(relation):
    m = newsvendor()
    m.z = pyo.Var()
    m.define = pyo.Constraint(expr=relation(m.z, m.profit.expr))
    m.profit.set_value(m.z)
    return m


def test_an_objective_variable_goes_to_the_last_stage():
    result = solve(with_objective_variable(lambda z, profit: z == profit), NEWSVENDOR_INFO)
    assert (result.objective, result.values) == (close(240), {"order": close(100)})


def test_an_objective_variable_under_an_inequality_must_be_staged():
    model = with_objective_variable(lambda z, profit: z <= profit)
    assert "stage 2 z" in refusal(model, NEWSVENDOR_INFO)
    assert solve(model, NEWSVENDOR_INFO + "stage 2 z").objective == close(240)
    assert solve(model, NEWSVENDOR_INFO + "stage 1 z").objective == close(3 * 60)  # the worst case


def test_a_negated_objective_variable_is_warned_of():
    model = with_objective_variable(lambda z, profit: z == -profit)
    model.profit.set_value(-model.z)
    assert "stage 2 z" in solve(model, NEWSVENDOR_INFO).warnings[0]


def test_with_no_later_variable_everything_is_decided_first():
    result = solve(newsvendor(), DEMAND)
    assert result.objective == close(180)
    assert "before anything is known" in result.warnings[0]


def test_stages_mean_nothing_without_random_data():
    result = solve(newsvendor(), "stage 3 sales")
    assert (result.stages, result.scenarios, set(result.values)) == (1, 1, {"order", "sales"})


def test_one_outcome_may_be_in_stage_one():
    assert solve(newsvendor(), NEWSVENDOR_INFO + "randvar cost discrete 1 4 stage 1 cost").objective == close(60)


def test_a_block_is_staged_by_its_index():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(2)

    @m.Block(m.T)
    def period(b, t):
        b.need = pyo.Param(initialize=0, mutable=True)
        b.buy = pyo.Var(bounds=(0, None))

    m.cover = pyo.Constraint(expr=m.period[1].buy + m.period[2].buy >= m.period[2].need)
    m.cost = pyo.Objective(expr=m.period[1].buy + 1.5 * m.period[2].buy)
    text = "randvar period[2].need discrete .5 2 .5 6 stage by T period[*].buy period[*].need"
    assert solve(m, text).objective == close(2 + 0.5 * 1.5 * 4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DEMAND + "stage 1 demand stage 2 sales", "cannot have several outcomes"),
        (DEMAND + "stage 3 sales", "stage 3 demand"),
        (NEWSVENDOR_INFO + "stage 3 sales", "in stage 2 at emp.info:2"),
        (NEWSVENDOR_INFO + "stage 1 wanted", "'wanted' is put in stage 1"),
        (DEMAND + "stage 0 sales", "at least 1"),
        (DEMAND + "stage 1.5 sales", "whole number"),
        (DEMAND + "stage 1e9 sales", "limit is 1,000"),
        (DEMAND + "stage by order sales", "must be a Set"),
    ],
)
def test_mistakes(text, words):
    assert words in refusal(newsvendor(), text)
