import runpy
import signal
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import emp
from tests.support import EXAMPLES, NEWSVENDOR_INFO, close, listing, newsvendor

INFO = emp.parse(NEWSVENDOR_INFO)


def test_a_row_for_each_value():
    model = newsvendor()
    before = listing(model)
    table = emp.sweep(model, INFO, {"cost": np.array([1, 2, 4, -1])})
    assert list(table) == ["cost", "status", "objective", "bound", "seconds", "order", "diagnosis", "error", "warnings"]
    assert list(table.status) == ["optimal"] * 3 + ["unbounded"]
    assert (list(table.order[:3]), list(table.objective[:3])) == (close([150, 100, 60]), close([365, 240, 60]))
    assert table.objective.isna()[3] and table.error.isna().all() and (table.seconds > 0).all()
    assert listing(model) == before


def test_variants_and_values_together():
    variants = {"neutral": INFO, "averse": emp.parse(NEWSVENDOR_INFO + "cvarlo 0.3")}
    table = emp.sweep(newsvendor(), variants, {"cost": [1, 2]}, measures=True)
    assert table[["info", "cost"]].values.tolist() == [["neutral", 1], ["neutral", 2], ["averse", 1], ["averse", 2]]
    assert list(table.objective) == close([365, 240, 240, 180])
    assert table.evpi[1] == close(3 * 103 - 240) and np.isnan(table.evpi[2]) and "ws and evpi" in table.warnings[2]


def test_a_file_is_built_afresh_for_each_point():
    points = pd.DataFrame({"land": [500, 0], "price[beets]": [36, 1]})
    table = emp.sweep(EXAMPLES / "farmer/model.py", grid=points)
    assert list(table.objective) == close([108390, -1.4 * (170 * 200 + 150 * 240)])


def test_a_failed_point_is_a_row_even_if_it_is_the_first(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\nmodel = m = pyo.ConcreteModel()\nm.a = pyo.Param(initialize=1)\n"
        "m.status = pyo.Var(bounds=(1 / pyo.value(m.a), None))\nm.o = pyo.Objective(expr=m.status)\n"
    )
    variants = {"good": emp.parse(""), "bad": emp.parse("stage 2 y")}
    table = emp.sweep(tmp_path / "model.py", variants, [{"a": 0}, {"a": 4}])
    assert list(table.status) == ["error", "optimal", "error", "error"]
    assert "ZeroDivisionError" in table.error[0] and "no component 'y'" in table.error[3]
    assert table["model.status"][1] == close(0.25)


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({"cots": range(10_000)}, {}, "did you mean 'cost'?"),
        ([{"cost": 1}, {"cots": 2}], {}, "did you mean 'cost'?"),
        ({"demand": [1, 2]}, {}, "is random"),
        ({"order": [1, 2]}, {}, "Param"),
        ({"cost": [1, 2]}, {"solver": "hihgs"}, "hihgs"),
        ({"cost": [1, 2]}, {"measurs": True}, "did you mean 'measures'?"),
        ({"cost": [1, 2]}, {"set": {"cost": 3}}, "both in the grid and in set"),
        ({"cost": []}, {}, "no points"),
        ([1, 2], {}, "dictionary of lists"),
    ],
)
def test_what_fails_everywhere_is_raised_before_any_solve(grid, options, words):
    solved = []
    with pytest.raises(emp.EmpError) as caught:
        emp.sweep(newsvendor(), INFO, grid, progress=solved.append, **options)
    assert words in str(caught.value) and not solved


def test_an_error_of_every_solve_is_raised():
    with pytest.raises(emp.EmpError, match="no option 'presolv'"):
        emp.sweep(newsvendor(), INFO, {"cost": [1, 2]}, options={"presolv": "off"}, method="extensive")


def test_more_columns():
    model = newsvendor()
    model.served = pyo.Constraint(expr=model.order >= model.demand)
    table = emp.sweep(
        model,
        emp.parse(NEWSVENDOR_INFO + "chance served 0.6"),
        {"cost": [1, 4]},
        columns=lambda result: {"most": result.frame("sales")["value"].max(), "odd": 1 / round(result.objective - 40)},
    )
    assert list(table["chance served"]) == close([1, 0.7])
    assert table.most[0] == close(150) and "ZeroDivisionError" in table.error[1] and table.status[1] == "optimal"


def test_intervals():
    path = EXAMPLES / "sampled_newsvendor/model.py"
    row = emp.sweep(path, grid={"price": 6}, sample=20, confidence=3).iloc[0]
    alone = emp.solve(path, set={"price": 6}, sample=20, confidence=3).confidence
    assert {"lower": row.confidence_lower, "upper": row.confidence_upper} == alone


def test_an_interrupt_keeps_the_rows_so_far():
    table = emp.sweep(newsvendor(), INFO, {"cost": [1, 2, 4]}, progress=lambda _: signal.raise_signal(signal.SIGINT))
    assert list(table.status) == ["optimal", "unsolved", "unsolved"] and table.error[2] == "interrupted"


def test_the_frontier_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["frontier.py", str(tmp_path / "frontier.png")])
    table = runpy.run_path(str(EXAMPLES / "portfolio/frontier.py"), run_name="__main__")["table"]
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")
    assert (table["mean"][0], table.bad_years[0]) == (close(9), close(-15))  # all in shares
    assert (table["mean"].diff()[1:] < 1e-7).all() and (table.bad_years.diff()[1:] > -1e-7).all()


def test_no_two_columns_share_a_name_and_a_failure_says_why():
    table = emp.sweep(newsvendor(), emp.parse(NEWSVENDOR_INFO), {"cost": [2, -1]}, columns=lambda result: {"cost": 7})
    assert (list(table["cost"]), table["columns.cost"][0]) == ([2, -1], 7)
    assert "as order rises" in table["diagnosis"][1]


def test_a_grid_in_the_place_of_the_annotations():
    with pytest.raises(emp.EmpError, match="pass it as grid="):
        emp.sweep(newsvendor(), {"cost": [1, 2]})
