import re

import pyomo.environ as pyo
import pytest

import emp
from tests.support import EXAMPLES, NEWSVENDOR_INFO, newsvendor, solve


def page_of(result, tmp_path):
    result.report(tmp_path / "report.html")
    return (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("example", "shown"),
    [
        (
            "farmer",
            ["108,390", "How profit may turn out", "CVaR 48,820", "The scenario tree", "Decisions that can wait"],
        ),
        ("inventory", ["Stage by stage", "autumn"]),
        ("portfolio", ["How gain may turn out", "CVaR 1.92"]),
        ("service_level", ["Reliability", "81%"]),
        ("facility_choice", ["Alternatives chosen", "pay[harbour]"]),
        ("goal_programming", ["Goals that may be missed"]),
    ],
)
def test_each_family_has_its_section_and_needs_no_network(tmp_path, example, shown):
    page = page_of(emp.solve(EXAMPLES / example / "model.py"), tmp_path)
    assert [words for words in shown if words not in page] == []
    assert not re.search(r"""(src|href)=["'](?!#)|url\((?!#)|<script|<link""", page)


def test_users_text_is_escaped(tmp_path):
    m = newsvendor()
    m.name = "<b>title"
    m.x = pyo.Var(["<script>"], bounds=(1, 1))
    m.odd = pyo.Expression(["<i>$x$"], rule=lambda m, _: m.sales)
    m.r = pyo.Var()
    result = solve(m, NEWSVENDOR_INFO + "cvarlo odd['<i>$x$'] r 0.2")
    for page in (page_of(result, tmp_path), result._repr_html_()):
        assert "&lt;script&gt;" in page
        assert not re.search(r"<script>|<b>title|<i>\$", page)


def test_the_page_stays_small(tmp_path):
    result = solve(
        newsvendor(),
        "randvar demand normal 100 10 randvar cost uniform 1 3 stage 2 sales sample demand 400 sample cost 250",
    )
    assert result.scenarios == 100_000
    assert len(page_of(result, tmp_path)) < 100_000


def test_a_result_with_no_solution(tmp_path):
    assert "No plan meets" in page_of(solve(newsvendor(), set={"demand": -1}), tmp_path)
