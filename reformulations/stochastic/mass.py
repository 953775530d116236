"""Quantiles, and limits on the probability of an event."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from reformulations.core import Core
from reformulations.expressions.evaluation import Expr
from reformulations.stochastic.tree import Floats

MASS_TOLERANCE = 1e-9  # 0.1 + 0.2 must count as 0.3
_SMALLEST_STEP = 1e-7  # what "less than" means between unequal probabilities


def quantile(values: Floats, probability: Floats, level: float) -> float:
    """The least t with P(value <= t) >= level."""
    order = np.argsort(values, kind="stable")
    position = np.searchsorted(np.cumsum(probability[order]), level - MASS_TOLERANCE)
    return float(values[order[min(int(position), len(order) - 1)]])


def limit_probability(core: Core, event: Expr, stage: int, limit: float, source: Any, strictly: bool = False) -> Expr:
    """Require P(event = 1) <= limit, and return that probability.

    The row counts in units of the least probability, so that the solver's absolute tolerance cannot admit one more
    node. With equal probabilities it is a whole count.
    """
    probability = core.tree.probability(stage)
    if np.ptp(probability) <= 1e-12 * probability[0]:
        unit = float(len(probability))
        most = float(math.floor((limit + (-MASS_TOLERANCE if strictly else MASS_TOLERANCE)) * unit))
    else:
        unit = float(np.clip(1 / probability.min(), 1e3, 1e6))
        most = unit * (limit + (-_SMALLEST_STEP if strictly else MASS_TOLERANCE))
    return core.new_mean("probability", source, unit * event, 0.0, max(most, 0.0)) / unit
