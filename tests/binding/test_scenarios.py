"""Trees from tables, checked against one model for each scenario, tied together by hand."""

import os
import sys
from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

import emp
from tests.scenario_tables import STAGED, copies, depot, frame_of, optimum_of, read
from tests.support import EXAMPLES, close, optimum_on_highs, refusal, seeds, solve

NEEDS = [[4, 3], [4, 11], [12, 8], [12, 20]]
ODDS = [0.1, 0.2, 0.3, 0.4]
TABLES = {"paths": frame_of(NEEDS, ODDS)}
PLAIN = f"scenarios paths {STAGED}"


@settings(max_examples=15)
@given(seeds)
def test_a_tree_is_inferred_from_rows_in_any_order(seed):
    rng = np.random.default_rng(seed)
    needs, odds = rng.choice([2, 9, 15], (6, 3)).tolist(), rng.dirichlet(np.ones(6))
    assert solve(depot(4), PLAIN, tables={"paths": frame_of(needs, odds)}).objective == close(optimum_of(needs, odds))


@settings(max_examples=15)
@given(seeds)
def test_tlist_and_bundles_declare_the_same_tree_in_full_or_compact_form(seed):
    rng = np.random.default_rng(seed)
    parting = [1, *rng.integers(2, 5, 5).tolist()]
    histories = [[max(k for k in range(s + 1) if parting[k] <= t) for t in (2, 3, 4)] for s in range(6)]
    drawn = rng.choice([3, 14], (6, 3))  # so that nodes which the tree keeps apart often agree
    needs = [[drawn[leader, t] for t, leader in enumerate(history)] for history in histories]
    compact = frame_of(needs).mask(np.array(parting)[:, None] > [2, 3, 4])
    bundles = " ".join(f"({t},{s + 1})" for t in range(1, 5) for s in range(6) if parting[s] <= t)
    best = optimum_of(needs, histories=histories)
    for tree, table in ((f"tlist {str(parting)[1:-1]}", frame_of(needs)), (f"bundles {{{bundles}}}", compact)):
        assert solve(depot(4), f"tree {tree} {PLAIN}", tables={"paths": table}).objective == close(best)


@pytest.mark.parametrize(
    ("tree", "branches"), [("binary", (2, 2)), ("nway 3", (3, 3)), ("multibranch {3,2}", (3, 2)), ("twostage 5", (5,))]
)
def test_a_generator_is_given_the_shape(tree, branches):
    made = []

    def walk(tree, rng):
        assert (tree.stages, tree.scenarios) == tree.node.shape == (len(branches) + 1, np.prod(branches))
        made.append(np.cumsum([rng.uniform(1, 9, node.max() + 1)[node] for node in tree.node[1:]], axis=0).T)
        return frame_of(made[-1])

    result = solve(depot(len(branches) + 1), f"scenarios walk tree {tree} {STAGED}", tables={"walk": walk})
    assert result.objective == close(optimum_of(made[0], histories=list(product(*map(range, branches)))))


def test_a_generator_is_seeded():
    def draws(text="", **options):
        tables = {"walk": lambda tree, rng: {"need[2]": rng.random(3)}}
        return read(f"scenarios walk {text}", tables=tables, **options)[0].tolist()

    assert draws() == draws() != draws("setSeed 5") == draws("setSeed 6", seed=5)


def test_staging_a_param_that_is_not_random_does_not_change_a_generators_tree():
    tables = {"walk": lambda tree, rng: {"need[2]": tree.node[1]}}
    assert len(read("scenarios walk tree binary stage 5 dear", tables=tables)[0]) == 4


@pytest.mark.parametrize(
    ("generator", "words"),
    [
        (lambda tree, rng: 1 / 0, "ZeroDivisionError"),
        (lambda tree, rng: tree.scenarios, "None unless a 'tree' statement"),
        (lambda tree, rng: None, "is None, not a DataFrame"),
        (lambda: None, "def paths(tree, rng)"),
    ],
)
def test_a_faulty_generator(generator, words):
    assert words in refusal(depot(), PLAIN, tables={"paths": generator})


def test_a_model_file_with_plain_params_and_a_table_that_python_overrides(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\n"
        "m = pyo.ConcreteModel()\n"
        "m.a, m.b, m.x = pyo.Param(initialize=0), pyo.Param(initialize=0), pyo.Var()\n"
        "m.floor, m.cost = pyo.Constraint(expr=m.x >= m.a + m.b), pyo.Objective(expr=m.x)\n"
        "own = {'a': [1, 3], 'b': [10, 30]}\n"
    )
    text = "scenarios own stage 2 x"
    assert solve(tmp_path / "model.py", text).objective == close(22)
    assert solve(tmp_path / "model.py", text, tables={"own": {"a": [5, 7]}}).objective == close(6)
    assert "did you mean 'own'" in refusal(depot(), "scenarios owl", tables={"own": {}})


def with_data(m, **changes):
    m.Cases = pyo.Set(initialize=list("abcd"))
    m.odds = pyo.Param(m.Cases, initialize=dict(zip("abcd", ODDS, strict=True)))
    values = {(t, s): path[t - 2] for s, path in zip("abcd", NEEDS, strict=True) for t in (2, 3)}
    m.needs = pyo.Param(m.Time, m.Cases, initialize=values, **changes)
    return m


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({}, "random need[2..3] needs"),
        ({"default": 5}, "random need needs"),
        ({"default": 5, "mutable": True}, "random need needs"),
        ({}, "random need[2] needs[2,*] need[3] needs[3,*]"),
    ],
)
def test_data_in_the_model(changes, line):
    model = with_data(depot(), **changes)
    assert solve(model, f"scenarioset Cases probability odds {line} {STAGED}").objective == close(
        optimum_of(NEEDS, ODDS)
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("scenarioset Cases random need needs", "no values for 'need[1]'"),
        ("scenarioset Cases random dear needs", "indices of 'dear' and then the scenario"),
        ("scenarioset Time random need needs", "must be the last index"),
        ("scenarioset Cases probability needs random dear odds", "'Cases' alone"),
        ("scenarioset Cases", "no 'random'"),
        ("random dear odds", "needs a 'scenarioset'"),
        ("scenarios needs", "scenarioset SET"),
        ("scenarios paths.csv", 'in quotes: scenarios "paths.csv"'),
        ("tree binary randvar dear discrete 0.5 1 0.5 2", "no table"),
        ("scenarios paths tree binary tree nway 2", "already have a tree"),
        ("scenarios paths randvar need[2] discrete 1 1", "already declared random"),
        ("scenarios paths tree twostage", "has 2 stages, but the problem has 3"),
        ("scenarios paths tree multibranch 4", "each stage but the last"),
        ("scenarios paths tree nway 1000000", "but 'paths' has 4"),
        ("scenarios paths tree nway", "tree nway 3"),
        ("scenarios paths tree nway 1.5", "whole number"),
        ("scenarios paths tree tlist 2 3 2 3", "must be 1"),
        ("scenarios paths tree tlist 1 3 2 4", "has 4 stages"),
        ("scenarios paths tree tlist 1 3 3 2", "scenarios 1 and 3 share a node in stage 2"),
        ("scenarios paths tree bundles (1,1) (2,1) (2,3) (3,1) (3,2) (3,4)", "add (3,3)"),
    ],
)
def test_mistakes(text, words):
    assert words in refusal(with_data(depot()), f"{text} {STAGED}", tables=TABLES)


def test_a_varying_element_needs_a_stage_as_a_randvar_does():
    tables = {"paths": frame_of([[4, 3], [None, 11], [12, 8]])}
    assert "stage 3 need[2]" in refusal(depot(), "scenarios paths stage 3 need[3] rush[3]", tables=tables)
    result = solve(depot(2), "scenarios paths stage 2 rush[2] stock[2]", tables={"paths": frame_of([[4], [9]])})
    assert result.objective == close(optimum_of([[4], [9]]))


def test_a_blank_must_agree_with_the_declared_tree():
    tables = {"paths": frame_of([[4, 3], [None, 11]])}
    assert "parts from the one above in stage 2" in refusal(depot(), f"tree tlist 1 2 {PLAIN}", tables=tables)


def test_an_impossible_row_counts_for_the_shape_and_for_the_blanks_below_it():
    tables = {"paths": frame_of([[4, 3], [None, 11], [12, 8], [None, 20]], [0.5, 0.25, 0, 0.25])}
    assert read("scenarios paths tree binary", tables=tables)[0].tolist() == [
        [0.5, 4, 3],
        [0.25, 4, 11],
        [0.25, 12, 20],
    ]


def test_a_fan_is_warned_of_unless_declared():
    fan = {"paths": frame_of([[1, 2], [3, 4], [5, 6]])}
    assert "fan" in read("scenarios paths", tables=fan)[1][0]
    assert not read("scenarios paths tree multibranch 3 1", tables=fan)[1]
    assert not read("scenarios paths", tables=TABLES)[1]


def test_rounding_error_does_not_part_scenarios():
    tables = {"paths": frame_of([[0.1 + 0.2, 3], [0.3, 11]])}
    assert solve(depot(), PLAIN, tables=tables).objective == close(optimum_of([[0.3, 3], [0.3, 11]]))


@pytest.mark.parametrize("other", ["scenarios late", "randvar need[3] discrete 0.5 3 0.5 11"])
def test_sources_are_independent(other):
    tables = {"early": {"need[2]": [4, 12]}, "late": {"need[3]": [3, 11]}}
    result = solve(depot(), f"scenarios early {other} {STAGED}", tables=tables)
    assert result.objective == close(optimum_of(list(product([4, 12], [3, 11]))))


def test_tables_that_look_paired_are_warned_of():
    tables = {"a": {"scenario": ["x", "y"], "need[2]": [4, 12]}, "b": {"scenario": ["x", "y"], "need[3]": [3, 11]}}
    assert "independent" in read("scenarios a scenarios b", tables=tables)[1][0]


def test_a_sample_follows_the_paths():
    numbers, _ = read("scenarios paths sample 30", tables=TABLES)
    mass = [numbers[(numbers[:, 1:] == path).all(axis=1), 0].sum() for path in NEEDS]
    assert sum(mass) == close(1)
    assert mass == pytest.approx(ODDS, abs=0.04)


def test_a_result_keeps_the_labels_and_its_own_copy_of_the_data():
    frame = frame_of(NEEDS).astype(float).set_axis(list("abcd"))
    result = solve(depot(), PLAIN, tables={"paths": frame})
    frame.iloc[0, 1] = 99
    shown = result.frame("need[3]", by="scenario")
    assert shown[["scenario", "value"]].values.tolist() == [["a", 3], ["b", 11], ["c", 8], ["d", 20]]


@pytest.mark.parametrize("saved", [None, {"index": False}, {"index": True}])
def test_a_scenario_has_its_rows_number_everywhere(tmp_path, saved):
    def solved(last, odds):
        frame = frame_of([*NEEDS[:3], [12, last]], odds)
        if saved is None:
            return solve(depot(), PLAIN, tables={"paths": frame})
        frame.to_csv(tmp_path / "t.csv", **saved)
        return solve(depot(), f'scenarios "{tmp_path / "t.csv"}" {STAGED}')

    for odds, numbers in ((ODDS, [1, 2, 3, 4]), ([0.5, 0, 0.2, 0.3], [1, 3, 4]), ([0, 0, 0, 1], [4])):
        assert solved(20, odds).frame("need[3]", by="scenario")["scenario"].tolist() == numbers
        assert solved(900, odds).diagnosis["scenarios"] == ["need[3] = 900 (scenario 4)"]


def test_errors_number_the_rows_as_results_do():
    tables = {"paths": frame_of(NEEDS, [0, 0.5, 0.2, 0.3])}
    assert "scenarios 2 and 3 share" in refusal(depot(), f"tree tlist 1 3 3 2 {PLAIN}", tables=tables)
    assert "row 2 (index 1)" in refusal(depot(), PLAIN, tables={"paths": frame_of([[4, 3], [4, None]])})


def test_a_generator_finds_its_neighbours_as_its_file_left_them(tmp_path):
    (tmp_path / "early.py").write_text("SCALE = 1\n")
    (tmp_path / "late.py").write_text("BASE = [1, 3]\n")
    (tmp_path / "shift.txt").write_text("100")
    (tmp_path / "model.py").write_text(
        "import os, pathlib, early, pyomo.environ as pyo\n"
        "os.chdir(os.path.dirname(__file__))\n"
        "early.SCALE = 10\n"
        "m = pyo.ConcreteModel()\n"
        "m.a, m.x = pyo.Param(initialize=0), pyo.Var()\n"
        "m.floor, m.cost = pyo.Constraint(expr=m.x >= m.a), pyo.Objective(expr=m.x)\n"
        "def draw(tree, rng):\n"
        "    import early, late\n"
        "    return {'a': [early.SCALE * a + int(pathlib.Path('shift.txt').read_text()) for a in late.BASE]}\n"
    )
    before = list(sys.path), os.getcwd()
    assert solve(tmp_path / "model.py", "scenarios draw stage 2 x").objective == close(120)
    assert (sys.path, os.getcwd()) == before
    assert not {"early", "late"} & set(sys.modules)


def test_with_agents():
    """Each sells a third of the next period's expected intercept; a leader sells a half."""
    m = pyo.ConcreteModel()
    m.Time = pyo.RangeSet(3)
    m.a = pyo.Param(m.Time, initialize=10, mutable=True)
    m.x, m.y = pyo.Var([1, 2], bounds=(0, 99)), pyo.Var([1, 2], bounds=(0, 99))
    m.f, m.g = (pyo.Expression(expr=sum((m.a[t + 1] - m.x[t] - m.y[t]) * v[t] for t in v)) for v in (m.x, m.y))
    tables, text = {"t": {"a[2]": [6, 6, 12, 12], "a[3]": [3, 9, 15, 21]}}, "scenarios t stage by Time a x y"
    rivals = solve(m, f"{text} equilibrium max f x max g y", tables=tables)
    assert rivals.frame("x")["value"].tolist() == close([3, 2, 6], 1e-4)
    m.lead = pyo.Objective(expr=m.f, sense=pyo.maximize)
    assert solve(m, f"{text} bilevel max g y", tables=tables).frame("x")["value"].tolist() == close([4.5, 3, 9], 1e-3)


def test_with_measures_benders_and_smps(tmp_path):
    best = optimum_of(NEEDS, ODDS)
    result = solve(depot(), PLAIN, tables=TABLES, measures=True)
    assert result.measures["ws"] == close(sum(p * optimum_of([path]) for p, path in zip(ODDS, NEEDS, strict=True)))
    assert solve(depot(), PLAIN, tables=TABLES, method="benders").objective == close(best)
    files = emp.write_smps(depot(), emp.parse(PLAIN), tmp_path / "p", tables=TABLES)
    assert emp.solve(emp.read_smps(*files)).objective == close(best)


def strict(periods=3):
    m = depot(periods)
    m.no_rush = pyo.Constraint(m.Time, rule=lambda m, t: m.rush[t] <= 0)
    return m


def test_with_chance():
    def sparing(spared):
        whole, parts = copies(NEEDS, ODDS, build=strict)
        for k in spared:
            parts[k].no_rush.deactivate()
        return optimum_on_highs(whole)

    allowed = [s for size in (0, 1, 2) for s in combinations(range(4), size) if sum(ODDS[k] for k in s) < 0.45]
    model = strict()
    assert solve(model, f"{PLAIN} chance no_rush 0.55", tables=TABLES).objective == close(min(map(sparing, allowed)))


def test_with_risk():
    whole, parts = copies(NEEDS, ODDS)
    whole.cut, whole.excess = pyo.Var(), pyo.Var(range(4), bounds=(0, None))
    whole.tail = pyo.Constraint(range(4), rule=lambda m, k: m.excess[k] >= parts[k].spend - m.cut)
    whole.cost.expr = whole.cut + sum(p * whole.excess[k] for k, p in enumerate(ODDS)) / 0.5
    assert solve(depot(), f"{PLAIN} cvarup 0.5", tables=TABLES).objective == close(optimum_on_highs(whole))


def test_with_soft_rows():
    model = strict()
    model.dear = 3
    result = solve(model, f"{PLAIN} adjustequ no_rush maxz 4", tables=TABLES)
    assert result.objective == close(optimum_of(NEEDS, ODDS))


def test_with_disjunctions():
    def by_binaries(periods):
        m = depot(periods)
        m.on = pyo.Var(m.Time, within=pyo.Binary)
        m.least = pyo.Constraint(m.Time, rule=lambda m, t: m.order[t] >= 15 * m.on[t])
        m.most = pyo.Constraint(m.Time, rule=lambda m, t: m.order[t] <= 40 * m.on[t])
        return m

    m = depot()
    m.none = pyo.Constraint(m.Time, rule=lambda m, t: m.order[t] <= 0)
    m.lorry = pyo.Constraint(m.Time, rule=lambda m, t: m.order[t] >= 15)
    best = optimum_on_highs(copies(NEEDS, ODDS, build=by_binaries)[0])
    assert best > optimum_of(NEEDS, ODDS) + 1
    assert solve(m, f"{PLAIN} disjunction * none else lorry", tables=TABLES).objective == close(best)


@pytest.mark.parametrize(("info", "cost"), [("two_stage.info", 11325.475), ("chance.info", 9879.1)])
def test_the_other_problems_over_the_clothing_core(info, cost):
    assert emp.solve(EXAMPLES / "clothing/model.py", EXAMPLES / "clothing" / info).objective == close(cost)
