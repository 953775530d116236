"""Which scenarios of a SCENARIOS section share a node. One too many lets a decision see the future."""

import pytest

from tests.inputs.smps.smps_files import STORE, edited, solved, stoch
from tests.support import close

# One unit is bought early, at 1. The need is 1 or 5, and the second period cannot tell which.
BLIND = 1 + 2 * 4
SEEING = 1 + 0.5 * 2 * 4


def worth(first, second, shared="", files=STORE):
    body = f"SCENARIOS\n SC LOW ROOT 0.5 {first}\n{shared} RHS NEED 1\n SC HIGH ROOT 0.5 {second}\n{shared} RHS NEED 5"
    return solved(files, sto=stoch(body)).objective


@pytest.mark.parametrize("period", ["", "T3", "THIRD"])
def test_with_no_period_that_fits_those_that_agree_share_a_node(period):
    assert worth(period, period, " RHS FIRST -1\n") == close(BLIND)


def test_the_trunk_is_the_core_as_far_as_they_agree():
    assert worth("T1", "T3") == close(BLIND)
    assert worth("T1", "T2") == close(SEEING)


@pytest.mark.parametrize("period", ["T1", "T2"])
def test_a_stated_branch_is_kept_though_the_values_agree(period):
    assert worth(period, period, " RHS FIRST -1\n") == close(SEEING)


def test_periods_need_no_names():
    assert worth("", "", files=edited((" T1", ""), (" T2", ""), (" T3", ""), files=STORE)) == close(BLIND)
