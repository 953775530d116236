"""The farmer of Birge and Louveaux (section 1.1). Each yield is uniform, up to a quarter away from its mean."""

import os

import numpy as np
import pyomo.environ as pyo

COUNT = int(os.environ.get("SCENARIOS", "10000"))
CROPS, GRAINS = ("wheat", "corn", "beets"), ("wheat", "corn")
SOWING = {"wheat": 150, "corn": 230, "beets": 260}
SELLING = {"wheat": 170, "corn": 150, "beets": 36}
BUYING = {"wheat": 238, "corn": 210}
KEPT = {"wheat": 200, "corn": 240, "beets": 0}
QUOTA, DUMPING, LAND = 6000, 10, 500
YIELDS = np.array([2.5, 3, 20]) * (0.75 + 0.5 * np.random.default_rng(11).random((COUNT, 3)))


def add_sowing(m):
    m.area = pyo.Var(CROPS, bounds=(0, None))
    m.land = pyo.Constraint(expr=pyo.quicksum(m.area.values()) <= LAND)
    return sum(SOWING[c] * m.area[c] for c in CROPS)


def add_trade(m, harvest):
    m.sold = pyo.Var(CROPS, bounds=lambda m, c: (0, QUOTA if c == "beets" else None))
    m.bought = pyo.Var(GRAINS, bounds=(0, None))
    m.dumped = pyo.Var(bounds=(0, None))
    m.kept = pyo.Constraint(
        CROPS,
        rule=lambda m, c: harvest[c] * m.area[c] - m.sold[c] + (m.bought[c] if c in GRAINS else -m.dumped) >= KEPT[c],
    )
    return (
        sum(BUYING[c] * m.bought[c] for c in GRAINS) - sum(SELLING[c] * m.sold[c] for c in CROPS) - DUMPING * m.dumped
    )
