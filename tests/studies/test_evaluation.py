"""A given decision, against sums worked by hand."""

import pyomo.environ as pyo
import pytest

import emp
from tests.support import EXAMPLES, NEWSVENDOR_INFO, close, listing, newsvendor, solve

PROFITS_OF_120 = 60, 260, 360  # with probabilities 0.3, 0.4 and 0.3


def evaluate(model, text, decision, **options):
    before = listing(model)
    result = emp.evaluate(model, emp.parse(text), decision, **options)
    assert listing(model) == before
    return result


@pytest.mark.parametrize("options", [{}, {"method": "extensive"}, {"method": "benders"}, {"solver": "scip"}])
def test_a_decision_by_name(options):
    result = evaluate(newsvendor(), NEWSVENDOR_INFO, {"order": 120}, **options)
    assert (result.status, result.objective, result.values) == ("optimal", close(230), {"order": close(120)})
    assert list(result.frame("profit")["value"]) == close(list(PROFITS_OF_120))


def test_a_result_on_other_scenarios():
    chosen = solve(newsvendor(), NEWSVENDOR_INFO)
    other = "randvar demand discrete 0.5 20 0.5 300  stage 2 demand sales"
    assert evaluate(newsvendor(), other, chosen).objective == close(5 * 60 - 200)


def test_the_farmers_mean_value_plan_has_its_published_value():
    plan = {"acres[wheat]": 120, "acres[corn]": 80, "acres[beets]": 300}
    assert emp.evaluate(EXAMPLES / "farmer/model.py", None, plan).objective == close(107240)


def test_a_fresh_sample_needs_another_seed():
    path = EXAMPLES / "sampled_newsvendor/model.py"
    chosen = emp.solve(path, sample=10)
    same, fresh = emp.evaluate(path, None, chosen, sample=10), emp.evaluate(path, None, chosen, sample=10, seed=1)
    assert same.objective == close(chosen.objective) and "give seed=" in same.warnings[0]
    assert fresh.objective != close(chosen.objective) and not fresh.warnings


def test_later_stages_are_optimised():
    path = EXAMPLES / "inventory/model.py"
    assert emp.evaluate(path, None, emp.solve(path)).objective == close(792)


def with_gain():
    m = newsvendor()
    m.gain = pyo.Expression(expr=m.profit.expr)
    m.risk = pyo.Var()
    return m


def test_results_and_what_they_define_are_not_held():
    m = with_gain()
    m.half, m.total = pyo.Var(), pyo.Var()
    m.halved = pyo.Constraint(expr=m.half == m.risk / 2)
    m.summed = pyo.Constraint(expr=m.total == m.half + 1)
    m.profit.set_value(m.total - 1)
    decision = {"order": 120, "risk": 5, "half": 5, "total": 5}
    result = evaluate(m, NEWSVENDOR_INFO + "cvarlo gain risk 0.5", decision)
    assert result.values == close({"order": 120, "risk": 140, "half": 70, "total": 71})
    assert "half, total" in result.warnings[0]
    assert evaluate(m, NEWSVENDOR_INFO + "cvarlo gain risk 0.5", {"order": 120}).objective == close(70)


@pytest.mark.parametrize("limit", ["bound", "row", "defined"])
def test_a_missed_limit_on_a_measure_is_reported(limit):
    m = with_gain()
    if limit == "bound":
        m.risk.setlb(150)
    elif limit == "row":
        m.floor = pyo.Constraint(expr=m.risk >= 150)
    else:
        m.twice = pyo.Var()
        m.doubled = pyo.Constraint(expr=m.twice == 2 * m.risk)
        m.floor = pyo.Constraint(expr=m.twice >= 300)
    text = NEWSVENDOR_INFO + "cvarlo gain risk 0.5"
    result = evaluate(m, text, {"order": 120})
    assert (result.status, result.objective, result.risk[0]["value"]) == ("infeasible", close(230), close(140))
    assert not result.certificate["passed"] and "is violated" in result.warnings[-1]
    assert evaluate(m, text, {"order": 60}).status == "optimal"


@pytest.mark.parametrize("through", ["order", "sales"])
@pytest.mark.parametrize(("order", "achieved", "profit"), [(50, 0, 150), (120, 0.7, 230), (150, 1, 215)])
def test_achieved_chance_levels(through, order, achieved, profit):
    m = newsvendor()
    m.failure = pyo.Var(bounds=(0, 0.1))
    m.served = pyo.Constraint(expr=m.component(through) >= m.demand)
    result = evaluate(m, NEWSVENDOR_INFO + "chance served 0.9 failure", {"order": order})
    assert result.chance == [{"name": "served", "required": 0.9, "achieved": close(achieved)}]
    assert (result.objective, result.values["failure"]) == (close(profit), close(1 - achieved))
    assert result.status == ("optimal" if achieved == 1 else "infeasible")
    assert achieved == 1 or f"holds with probability {achieved:g}, not 0.9" in result.warnings[-1]
    weighted = evaluate(m, NEWSVENDOR_INFO + "chance served 0.9 10", {"order": order, "failure": 0})
    assert weighted.objective == close(profit - 10 * (1 - achieved))


def test_costly_recourse_comes_as_near_as_it_can_and_keeps_what_can_be_kept():
    m = newsvendor()
    m.extra = pyo.Var(bounds=(0, 50))
    m.served = pyo.Constraint(expr=m.order + m.extra >= m.demand)
    m.lean = pyo.Constraint(expr=m.extra <= 0)
    m.profit.set_value(m.profit.expr - m.extra)
    result = evaluate(m, NEWSVENDOR_INFO + "stage 2 extra  chance served 0.9  chance lean 0.6", {"order": 60})
    assert [entry["achieved"] for entry in result.chance] == close([0.7, 0.6])
    assert (result.status, result.objective) == ("infeasible", close(180 - 0.4 * 40))


def test_a_decision_with_no_recourse_names_the_scenario():
    m = newsvendor()
    m.served = pyo.Constraint(expr=m.sales >= m.demand)
    result = evaluate(m, NEWSVENDOR_INFO, {"order": 120})
    assert (result.status, result.objective) == ("infeasible", None)
    assert "scenario 2 (demand = 150)" in result.warnings[0]


def test_a_decision_outside_its_domain_is_infeasible():
    m = newsvendor()
    assert evaluate(m, NEWSVENDOR_INFO, {"order": -1}).status == "infeasible"
    m.order.domain = pyo.NonNegativeIntegers
    assert evaluate(m, NEWSVENDOR_INFO, {"order": 99.5}).status == "infeasible"


@pytest.mark.parametrize(
    ("decision", "words"),
    [
        ({"ordr": 1}, "did you mean 'order'?"),
        ({}, "no value for order"),
        ({"order": 1, "sales": 1}, "'sales' is in stage 2"),
        ({"order": float("nan")}, "finite number"),
        ({"order": "12"}, "finite number"),
        ([120], "a Result or a dictionary"),
        (emp.Result(status="infeasible"), "holds no decision"),
    ],
)
def test_bad_decisions(decision, words):
    with pytest.raises(emp.EmpError) as caught:
        evaluate(newsvendor(), NEWSVENDOR_INFO, decision)
    assert words in str(caught.value)


def test_studies_of_the_optimum_are_refused():
    with pytest.raises(emp.EmpError, match="about the optimum"):
        evaluate(newsvendor(), NEWSVENDOR_INFO, {"order": 1}, confidence=3)


def test_a_warning_where_later_decisions_are_fitted_to_the_sample():
    path = EXAMPLES / "inventory/model.py"
    chosen = emp.solve(path)
    assert not emp.evaluate(path, None, chosen).warnings
    assert "optimistic" in emp.evaluate(path, None, chosen, sample=2).warnings[0]
