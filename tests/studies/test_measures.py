import copy
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import emp
from emp.options import Options
from emp.results.result import result_of
from emp.solvers.clock import Clock
from emp.studies import scenario_optima
from emp.studies.measures import add_measures
from tests.random_programs import WIDTH, RandomProgram
from tests.support import EXAMPLES, NEWSVENDOR_INFO, close, listing, newsvendor, optimum_on_highs, seeds, solve

# Mean demand 103, margin 3. An order of 103 sells 0.3 * 60 + 0.4 * 100 + 0.3 * 103 = 88.9.
NEWSVENDOR = {"rp": 240, "ws": 309, "ev": 309, "eev": 238.5, "evpi": 69, "vss": 1.5}


def measured(model, text, **options):
    result = solve(model, text, measures=True, **options)
    return result.measures, " ".join(result.warnings)


def nulls(measures):
    return {key for key, value in measures.items() if value is None}


def assert_measures(measures, expected, tolerance=1e-6):
    """Those that `expected` leaves out must be null."""
    found = {key: value for key, value in measures.items() if value is not None}
    assert found == close({key: value for key, value in expected.items() if value is not None}, tolerance)


def with_outcomes(program, outcomes):
    single = copy.copy(program)
    single.outcomes = {t: [(1, 1, values)] for t, values in zip(program.later, outcomes, strict=True)}
    return single


def brute_force(program):
    """A Pyomo model for each scenario, and the textbook form with stage 1 fixed."""
    ws = 0.0
    for path in itertools.product(*program.outcomes.values()):
        optimum = optimum_on_highs(with_outcomes(program, [values for _, _, values in path]).by_scenario())
        ws = None if None in (ws, optimum) else ws + np.prod([w / n for w, n, _ in path]) * optimum
    means = [sum(w / n * np.array(values) for w, n, values in held).tolist() for held in program.outcomes.values()]
    mean_model = with_outcomes(program, means).by_scenario()
    expected = {"rp": optimum_on_highs(program.by_scenario()), "ws": ws, "ev": optimum_on_highs(mean_model)}
    if expected["ev"] is not None:
        # Where the mean-value problem has several solutions any of them may be held, so it is asked for.
        plan = solve(program.core(), with_outcomes(program, means).text).values
        whole = program.by_scenario()
        for model in (mean_model, whole):
            for j in range(WIDTH):
                model.rows.add(model.x[0, 1, j] == plan[f"x[1,{j}]"])
            model.rows.add(model.slack[0, 1] == plan["slack[1]"])
        assert optimum_on_highs(mean_model) == close(expected["ev"], 1e-5)
        expected["eev"] = optimum_on_highs(whole)
    return expected


@settings(max_examples=settings().max_examples * 2 // 3)
@given(seeds, st.integers(2, 3), st.booleans(), st.sampled_from([pyo.minimize, pyo.maximize]))
def test_against_a_model_for_each_scenario(seed, stages, integer, sense):
    program = RandomProgram(seed, stages, integer, sense)
    measures, _ = measured(program.core(), program.text)
    expected = dict.fromkeys(measures) | brute_force(program)
    for key, worse, better in (("evpi", "rp", "ws"), ("vss", "eev", "rp")):
        if None not in (expected[worse], expected[better]):
            expected[key] = int(sense) * (expected[worse] - expected[better])
            assert measures[key] >= 0
    assert_measures(measures, expected, 1e-4)


@pytest.mark.parametrize("seed", range(1, 4))
def test_the_general_route_agrees_with_the_compiled_one(seed, monkeypatch):
    program = RandomProgram(seed, 3, integer=seed == 2)
    compiled, _ = measured(program.core(), program.text)
    monkeypatch.setattr(scenario_optima, "_compiled_optimum", lambda *_: None)
    assert compiled["ws"] is not None
    assert_measures(measured(program.core(), program.text)[0], compiled)


def test_published_farmer(monkeypatch):
    """Birge and Louveaux, sections 1.1 and 4.1. No scenario may need a model of its own."""
    monkeypatch.setattr(scenario_optima, "whole_optimum", None)
    result = emp.solve(EXAMPLES / "farmer" / "model.py", measures=True)
    published = {"rp": 108390, "ws": 115405.556, "ev": 118600, "eev": 107240, "evpi": 7015.556, "vss": 1150}
    assert result.measures == close(published)
    assert not result.warnings
    assert sum(result.seconds.values()) <= 2 * result.seconds["total"]


def test_the_model_and_the_answer_are_left_alone():
    model = newsvendor()
    before = listing(model)
    result = solve(model, NEWSVENDOR_INFO, measures=True)
    assert result.measures == close(NEWSVENDOR)
    assert result.values == close({"order": 100})
    assert listing(model) == before


def test_the_mean_is_of_the_element_and_not_of_the_coefficient():
    m = newsvendor()
    m.wanted.set_value(m.sales <= 600 / m.demand)
    measures, _ = measured(m, "randvar demand discrete 0.5 2 0.5 6  stage 2 demand sales")
    assert (measures["ev"], measures["ws"]) == close((3 * 600 / 4, 3 * (300 + 100) / 2))


def test_a_random_bound_on_an_early_variable_holds_only_its_own_scenario():
    m = newsvendor()
    m.order.setub(m.demand)
    measures, warned = measured(m, NEWSVENDOR_INFO)
    assert_measures(measures, {"rp": 180, "ws": 309, "ev": 309, "evpi": 129})
    assert "infeasible in scenario 1 (demand = 60)" in warned


def test_a_worst_case_objective_variable_is_not_held():
    m = newsvendor()
    m.worst = pyo.Var()
    m.at_least = pyo.Constraint(expr=m.worst <= 5 * m.sales - 2 * m.order)
    m.profit.set_value(m.worst)
    measures, warned = measured(m, NEWSVENDOR_INFO + "stage 1 worst")
    assert measures == close({"rp": 180, "ws": 309, "ev": 309, "eev": 300 - 206, "evpi": 129, "vss": 86})
    assert "does not hold 'worst'" in warned


def bet(lower=0):
    m = pyo.ConcreteModel()
    m.gain = pyo.Param(initialize=1, mutable=True)
    m.stake = pyo.Var(bounds=(lower, None))
    m.won = pyo.Var()
    m.pays = pyo.Constraint(expr=m.won == m.gain * m.stake)
    m.profit = pyo.Objective(expr=m.won, sense=pyo.maximize)
    return m


def test_an_unbounded_scenario():
    measures, warned = measured(bet(), "randvar gain discrete 0.5 -2 0.5 1  stage 2 gain won")
    assert nulls(measures) == {"ws", "evpi"}
    assert "unbounded in scenario 2 (gain = 1)" in warned


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (lambda m: m.gain * m.won == 1, "is infeasible"),
        (lambda m: m.gain**2 * m.won <= 1, "is unbounded"),
        (lambda m: m.won / m.gain == 1, "no finite value"),
    ],
)
def test_a_mean_value_problem_with_no_optimum(row, words):
    m = bet()
    m.pays.set_value(row(m))
    measures, warned = measured(m, "randvar gain discrete 0.5 -1 0.5 1  stage 2 gain won")
    assert nulls(measures) == {"ev", "eev", "vss"}
    assert words in warned


def test_an_infeasible_problem_keeps_what_does_not_depend_on_it():
    m = newsvendor()
    m.exact = pyo.Constraint(expr=m.order == m.demand)
    measures, warned = measured(m, NEWSVENDOR_INFO)
    assert_measures(measures, {"ws": 309, "ev": 309})
    assert "the status is 'infeasible'" in warned


def test_nothing_random():
    assert measured(newsvendor(), "")[0] == close({"rp": 300, "ws": 300, "ev": 300, "eev": 300, "evpi": 0, "vss": 0})


def test_no_objective():
    m = newsvendor()
    m.profit.deactivate()
    measures, warned = measured(m, NEWSVENDOR_INFO)
    assert nulls(measures) == set(NEWSVENDOR)
    assert "objective" in warned


def measured_afterwards(answer, clock):
    result = result_of(answer)
    add_measures(result, answer, Options(), clock)
    return result.measures, " ".join(result.warnings)


def test_the_time_limit():
    measures, warned = measured_afterwards(solve(newsvendor(), NEWSVENDOR_INFO)._answer, Clock(1e-9))
    assert nulls(measures) == set(NEWSVENDOR) - {"rp"}
    assert "time limit" in warned


def test_a_tree_too_large_to_list_still_has_a_mean(monkeypatch):
    answer = solve(newsvendor(), NEWSVENDOR_INFO)._answer
    monkeypatch.setattr("reformulations.stochastic.tree.MAX_LISTED_SCENARIOS", 2)
    measures, warned = measured_afterwards(answer, Clock())
    assert_measures(measures, {"rp": 240, "ev": 309})
    assert "limit for listing" in warned
