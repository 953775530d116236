"""Small SMPS files to edit, and what they are worth in closed form."""

import tempfile
from pathlib import Path

import pytest

import emp
from tests.support import EXAMPLES

ENDINGS = ("cor", "tim", "sto")
BAKERY = {ending: (EXAMPLES / "smps" / f"bakery.{ending}").read_text(encoding="utf-8") for ending in ENDINGS}

# Buy at 1, then at 2, then at 5, to cover a need that is learnt in the third period.
STORE = {
    "cor": """NAME STORE
ROWS
 N COST
 L ROOM
 G FIRST
 G NEED
COLUMNS
 EARLY COST 1 ROOM 1
 EARLY NEED 1
 LATER COST 2 FIRST 1
 LATER NEED 1
 RUSH COST 5 NEED 1
RHS
 RHS ROOM 1 NEED 3
ENDATA
""",
    "tim": "TIME\nPERIODS\n EARLY ROOM T1\n LATER FIRST T2\n RUSH NEED T3\nENDATA\n",
}


def stoch(body):
    return f"STOCH\n{body}\nENDATA\n"


def read(files=BAKERY, **replaced):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"p.{ending}") for ending in ENDINGS]
        for path, ending in zip(paths, ENDINGS, strict=True):
            content = (files | replaced)[ending]
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return emp.read_smps(*paths)


def solved(files=BAKERY, info="", **replaced):
    return emp.solve(read(files, **replaced), emp.parse(info))


def error(files=BAKERY, info="", **replaced):
    with pytest.raises(emp.EmpError) as caught:
        solved(files, info, **replaced)
    return str(caught.value)


def edited(*changes, files=BAKERY):
    """The files with each (old, new) applied wherever it fits, which must be somewhere."""
    for old, new in changes:
        assert any(old in text for text in files.values()), old
        files = {ending: text.replace(old, new) for ending, text in files.items()}
    return files


def bakery_optimum(outcomes):
    """By enumeration, from (probability, demand, margin). Flour for a whole number of loaves is enough to try."""

    def profit(ovens, loaves):
        baked = [min(demand, 50 * ovens, loaves) for _, demand, _ in outcomes]
        sales = sum(p * (4 * b + margin * (d - b)) for b, (p, d, margin) in zip(baked, outcomes, strict=True))
        return sales - 30 * ovens - loaves

    return max(profit(ovens, loaves) for ovens in range(5) for loaves in range(261 - 30 * ovens))
