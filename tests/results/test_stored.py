"""What users have stored must keep its meaning. Never write the files in format_1 again: add new ones beside them."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest

import emp
from tests.support import EXAMPLES, NEWSVENDOR_INFO, close, newsvendor, solve

STORED = Path(__file__).with_name("format_1")


def mixed():
    m = newsvendor()
    m.Size = pyo.Set(initialize=["small", "large"])
    m.van = pyo.Var(m.Size, within=pyo.Binary)
    m.order.setub(200)
    m.light, m.heavy = pyo.Constraint(expr=m.order <= 80), pyo.Constraint(expr=m.van["large"] == 1)
    m.served, m.budget = pyo.Constraint(expr=m.sales >= m.demand), pyo.Constraint(expr=m.order <= 90)
    m.mean = pyo.Var()
    m.profit.expr -= m.van["small"] + 4 * m.van["large"]
    text = "chance served 0.6  adjustequ budget maxz 0.5  disjunction van[small] light else heavy"
    text += "  ExpectedValue sales mean"
    return solve(m, NEWSVENDOR_INFO + text, measures=True)


RUNS = {
    "mixed": mixed,
    "sampled": lambda: solve(newsvendor(), NEWSVENDOR_INFO, sample=10, confidence=2, method="benders"),
    "game": lambda: emp.solve(EXAMPLES / "cournot/model.py"),
    "infeasible": lambda: solve(newsvendor(), set={"demand": -1}),
}


def paths(part, above=()):
    """Each key with those above it, and the kind of what it holds."""
    if isinstance(part, list):
        return {path for item in part for path in paths(item, above)}
    if isinstance(part, dict):
        return {(*above, key) for key in part} | {path for key in part for path in paths(part[key], (*above, key))}
    return set() if part is None else {(*above, "text" if isinstance(part, str) else "number")}


@pytest.mark.parametrize("name", RUNS)
def test_the_json_keeps_its_keys(name):
    then, now = json.loads((STORED / f"{name}.json").read_text()), json.loads(RUNS[name]().to_json())
    for document in (then, now):  # which phases there are, and which row is nearest to failing, is no promise
        document["seconds"] = {"total": document["seconds"]["total"]}
        (document["certificate"] or {})["worst"] = None
    assert paths(then) <= paths(now)
    assert (now["format"], now["status"], now["values"]) == (1, then["status"], close(then["values"], 1e-4))


def test_the_tables_keep_their_columns_and_a_stored_folder_is_still_ours(tmp_path):
    folder = shutil.copytree(STORED / "tables", tmp_path / "tables")
    mixed().export(folder)
    for file in (STORED / "tables").iterdir():
        then, now = pd.read_csv(file), pd.read_csv(folder / file.name)
        assert list(now.columns[: len(then.columns)]) == list(then.columns), file.name
        if file.stem not in ("contents", "summary"):
            pd.testing.assert_frame_equal(now[then.columns], then, atol=1e-6)
