"""Build capacity at 10 sites, then truck to 15 towns whose demands vary apart. Few scenarios share an optimal basis."""

import os

import numpy as np
import pyomo.environ as pyo

COUNT = int(os.environ.get("SCENARIOS", "3000"))
SITES, TOWNS = range(10), range(15)
UNSERVED = 40

_rng = np.random.default_rng(13)
_sites, _towns = _rng.uniform(0, 10, (len(SITES), 1, 2)), _rng.uniform(0, 10, (len(TOWNS), 2))
TRUCKING = (1 + np.linalg.norm(_sites - _towns, axis=2)).tolist()
BUILDING = _rng.uniform(5, 6, len(SITES)).tolist()
DEMANDS = _rng.uniform(40, 120, len(TOWNS)) * _rng.lognormal(0, 0.5, (COUNT, len(TOWNS)))


def add_building(m):
    m.built = pyo.Var(SITES, bounds=(0, 200))
    return sum(BUILDING[i] * m.built[i] for i in SITES)


def add_trucking(m, demand):
    m.trucked = pyo.Var(SITES, TOWNS, bounds=(0, None))
    m.unserved = pyo.Var(TOWNS, bounds=(0, None))
    m.sent = pyo.Constraint(SITES, rule=lambda m, i: sum(m.trucked[i, j] for j in TOWNS) <= m.built[i])
    m.met = pyo.Constraint(TOWNS, rule=lambda m, j: sum(m.trucked[i, j] for i in SITES) + m.unserved[j] == demand[j])
    return sum(TRUCKING[i][j] * load for (i, j), load in m.trucked.items()) + UNSERVED * sum(m.unserved.values())
