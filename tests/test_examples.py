"""Every example and every sample gives the answer that it states."""

import re

import pytest

import emp
from tests.support import EXAMPLES, ROOT, close

NUMBER = r"-?\d+(?:\.\d+)?"
SAMPLES = sorted((ROOT / "emp_info_samples").glob("*.info"))


def assert_stated(text, result):
    """`text` has a sentence such as: Answer: `optimal`, objective 240, `order` = 100."""
    answer = re.search(r"Answer: (.*?)\.$", text, re.DOTALL | re.MULTILINE)[1]
    assert result.status == re.match(r"`(\w+)`", answer)[1]
    claims = [(result.values[name], number) for name, number in re.findall(rf"`([^`]+)` =\s+({NUMBER})", answer)]
    claims += [(result.objective, number) for number in re.findall(rf"objective\s+({NUMBER})", answer)]
    assert claims
    for found, stated in claims:
        decimals = len(stated.partition(".")[2])
        assert found == (pytest.approx(float(stated), abs=10.0**-decimals) if decimals else close(float(stated), 1e-5))


@pytest.mark.parametrize("folder", sorted(path.parent for path in EXAMPLES.glob("*/model.py")), ids=lambda p: p.name)
def test_example(folder):
    assert_stated((folder / "README.md").read_text(encoding="utf-8"), emp.solve(folder / "model.py"))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_sample(sample):
    text = sample.read_text(encoding="utf-8")
    assert_stated(text, emp.solve(EXAMPLES / re.search(r"Example: (\w+)", text)[1] / "model.py", sample))
