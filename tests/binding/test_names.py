import pyomo.environ as pyo
import pytest

from emp import EmpError
from emp.binding.names import Names
from emp.language.tokens import read_name


@pytest.fixture(scope="module")
def names():
    m = pyo.ConcreteModel()
    m.i = pyo.Set(initialize=["a", "b"])
    m.Month = pyo.Set(initialize=["jan", "feb", "mar", "apr"])
    m.Arcs = pyo.Set(initialize=[("a", 1), ("c", 2)])
    m.x = pyo.Var(["a", "b", "c"], [1, 2, 3])
    m.by_month = pyo.Var(m.Month)
    m.clash = pyo.Var(["i", "k", "K", "São Paulo"])
    m.Up, m.UP = pyo.Var(), pyo.Var()
    m.plant = pyo.Block(["north", "south"], rule=lambda b, _: b.add_component("output", pyo.Var([1, 2])))
    return Names(m)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("x('a','2')", "x[a,2]"),
        ('X("A", 2.0)', "x[a,2]"),
        ("x(i,'3')", "x[a,3] x[b,3]"),
        ("x[c,2..9]", "x[c,2] x[c,3]"),
        ("x[*,1]", "x[a,1] x[b,1] x[c,1]"),
        ("x(Arcs)", "x[a,1] x[c,2]"),
        ("by_month[feb..mar]", "by_month[feb] by_month[mar]"),
        ("clash['i']", "clash[i]"),
        ("clash[K]", "clash[K]"),
        ("clash[Sa\u0303o Paulo]", "clash[São Paulo]"),
        ("UP", "UP"),
        ("plant[*].output[2]", "plant[north].output[2] plant[south].output[2]"),
        ("plant[south].output", "plant[south].output[1] plant[south].output[2]"),
    ],
)
def test_what_a_name_means(names, text, meant):
    assert " ".join(element.name for element in names.select(read_name(text, "test")).elements) == meant


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("up", "could be 'Up' or 'UP'"),
        ("clash[i]", "both a Set and a label"),
        ("x[a]", "2 indices, not 1"),
        ("x[a,1,1]", "2 indices, not 3"),
        ("by_month[fbe]", "did you mean 'feb'?"),
        ("by_month[mar..jan]", "write jan..mar"),
        ("x[a,7..9]", "no element"),
        ("output", "did you mean 'plant[north].output'?"),
        ("Up[1]", "has no index"),
        ("x.y", "not a Block"),
    ],
)
def test_a_name_that_means_nothing(names, text, words):
    with pytest.raises(EmpError) as caught:
        names.select(read_name(text, "test"))
    assert words in str(caught.value)
