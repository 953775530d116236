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


def named(model, text):
    return [element.index() for element in Names(model).select(read_name(text, "test")).elements]


def test_a_range_follows_the_set_and_not_the_order_of_appearance():
    m = pyo.ConcreteModel()
    m.Month = pyo.Set(initialize=["jan", "feb", "mar", "apr"])
    m.x = pyo.Var([("a", "mar"), ("b", "jan"), ("b", "apr")])
    m.y = pyo.Var([("a", "late"), ("b", "early")])
    assert named(m, "x[*,jan..mar]") == [("a", "mar"), ("b", "jan")]
    with pytest.raises(EmpError, match="no ordered Set"):
        named(m, "y[*,late..early]")


@pytest.mark.parametrize(
    ("text", "meant"), [("x[11..1]", [11, 12, 1]), ("x[1..3]", [1, 7, 3]), ("x[2..11]", [11, 7, 3])]
)
def test_a_range_of_numbers_in_a_set_with_its_own_order(text, meant):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([11, 12, 1, 7, 3])
    assert named(m, text) == meant


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("x[O'Hare]", "O'Hare"),
        ("x[O\u2019Hare]", "O'Hare"),
        ('x["d\u2019Or"]', "d\u2019Or"),
        ("x[A\u2013B]", "A\u2013B"),
        ("x[A-B]", "A-B"),
        ("x(\u2018New\u00a0York\u2019)", "New York"),
        ("x[\u22123]", -3),
    ],
)
def test_labels_with_typography(text, meant):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["O'Hare", "d\u2019Or", "A-B", "A\u2013B", "New York", -3])
    assert named(m, text) == [meant]


@pytest.mark.parametrize("text", ["x[1_2]", f"x[{2**53 + 1}]"])
def test_a_label_is_not_taken_for_a_nearby_number(text):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([12, 2**53])
    with pytest.raises(EmpError, match="no label"):
        named(m, text)


def test_a_sparse_param_does_not_grow():
    m = pyo.ConcreteModel()
    m.d = pyo.Param([1, 2, 3], initialize={2: 5}, mutable=True)
    assert (named(m, "d"), named(m, "d[*]"), len(m.d)) == ([2], [2], 1)
