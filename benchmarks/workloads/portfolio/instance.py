"""Forty funds in five sectors, held for mean return against the CVaR of the loss. Returns are in percent."""

import os

import numpy as np
import pyomo.environ as pyo

COUNT = int(os.environ.get("SCENARIOS", "10000"))
FUNDS = range(40)
LEVEL, CAUTION, LARGEST_HOLDING = 0.95, 0.25, 0.15

_rng = np.random.default_rng(12)
_spread = _rng.uniform(1, 4, len(FUNDS))
_drift = 0.1 + _spread * _rng.uniform(0.25, 0.6, len(FUNDS))
_market, _sectors = _rng.standard_t(4, (COUNT, 1)), _rng.laplace(size=(COUNT, 5)).repeat(8, axis=1)
RETURNS = _drift + _spread * (0.35 * _market + 0.3 * _sectors + _rng.standard_normal((COUNT, len(FUNDS))))


def add_holdings(m):
    m.held = pyo.Var(FUNDS, bounds=(0, LARGEST_HOLDING))
    m.invested = pyo.Constraint(expr=pyo.quicksum(m.held.values()) == 1)


def loss_of(m, returns):
    return pyo.quicksum(-returns[f] * m.held[f] for f in FUNDS)
