import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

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


def test_the_variables_of_a_piecewise_follow_its_own():
    m = newsvendor()
    m.sales.setub(150)
    m.revenue = pyo.Var()
    m.curve = pyo.Piecewise(
        m.revenue, m.sales, pw_pts=[0, 80, 150], f_rule=[0, 400, 890], pw_constr_type="EQ", pw_repn="CC"
    )
    m.profit.set_value(m.revenue - 2 * m.order)
    result = solve(m, NEWSVENDOR_INFO + "stage 2 revenue")
    assert (result.objective, result.values) == (close(0.3 * 300 + 0.4 * 540 + 0.3 * 890 - 300), {"order": close(150)})


def test_the_variables_of_a_transformation_follow_their_rows():
    m = newsvendor()
    m.sales.setub(150)
    m.lot = Disjunction(expr=[m.sales <= 10, m.sales >= 50])
    pyo.TransformationFactory("gdp.hull").apply_to(m)
    assert solve(m, NEWSVENDOR_INFO + "stage 2 lot").objective == close(240)


def test_staging_a_block_leaves_what_it_only_refers_to():
    m = newsvendor()
    m.shop = pyo.Block()
    m.shop.stock = pyo.Reference(m.order)
    assert solve(m, NEWSVENDOR_INFO + "stage 2 shop").objective == close(240)


def test_references_count_once():
    m = newsvendor()
    m.goal, m.row, m.unknown = pyo.Reference(m.profit), pyo.Reference(m.wanted), pyo.Reference(m.demand)
    assert solve(m, NEWSVENDOR_INFO.replace("demand", "unknown")).objective == close(240)


def test_stage_by_finds_the_set_inside_a_set_of_pairs():
    m = pyo.ConcreteModel()
    m.T, m.Plant = pyo.RangeSet(2), pyo.RangeSet(2)
    m.Open = pyo.Set(within=m.Plant * m.T, initialize=[(2, 1), (1, 2)])
    m.need, m.buy = pyo.Param(mutable=True), pyo.Var(m.Open, bounds=(0, None))
    m.cover = pyo.Constraint(expr=sum(m.buy.values()) >= m.need)
    m.cost = pyo.Objective(expr=m.buy[2, 1] + 1.5 * m.buy[1, 2])
    assert solve(m, "randvar need discrete .5 2 .5 6 stage by T buy").values == {"buy[2,1]": close(2)}


def test_a_total_that_was_left_in_stage_one_is_warned_of():
    m = newsvendor()
    m.revenue = pyo.Var()
    m.count = pyo.Constraint(expr=m.revenue == 5 * m.sales)
    m.profit.set_value(m.revenue - 2 * m.order)
    assert "add: stage 2 revenue" in solve(m, NEWSVENDOR_INFO).warnings[0]
    assert solve(m, NEWSVENDOR_INFO + "stage 1 revenue").warnings == []
