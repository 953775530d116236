"""Answers by enumeration, which share nothing with the product."""

import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
from hypothesis import strategies as st
from scipy.optimize import linprog

senses = st.sampled_from([pyo.minimize, pyo.maximize])


def probabilities(rng, count):
    kind = rng.random()
    weights = rng.integers(1, 4, count) if kind < 0.7 else np.ones(count, dtype=int)
    if kind > 0.88:  # with no small common denominator
        weights = rng.integers(10**6, 10**7, count)
    return [Fraction(int(weight), int(weights.sum())) for weight in weights]


def joint(names, probability, outcomes):
    rows = (
        f"{p.numerator}/{p.denominator} {' '.join(map(str, row))}" for p, row in zip(probability, outcomes, strict=True)
    )
    return f"jrandvar {names} {'  '.join(rows)}\n"


def measure(kind, alpha, values, probability):
    """Straight from the definitions, in exact arithmetic."""
    pairs = sorted(zip(values, probability, strict=True))
    if kind == "ExpectedValue":
        return sum(value * p for value, p in pairs)
    if kind == "varup":
        return min(t for t in values if sum(p for value, p in pairs if value <= t) >= alpha)
    if kind == "varlo":
        return max(t for t in values if sum(p for value, p in pairs if value < t) <= alpha)
    mass = left = alpha if kind == "cvarlo" else 1 - alpha
    total = 0
    for value, p in pairs if kind == "cvarlo" else reversed(pairs):
        total, left = total + value * min(p, left), left - min(p, left)
    return total / mass


def least(cost, rows, bounds):
    """The minimum of cost . x over rows (lower, coefficients, upper): inf if infeasible, -inf if unbounded."""
    sides = [
        (sign * np.array(a), sign * side)
        for lower, a, upper in rows
        for sign, side in ((-1, lower), (1, upper))
        if side is not None
    ]
    matrix, limits = (np.array(part) for part in zip(*sides, strict=True)) if sides else (None, None)
    if linprog(np.zeros(len(cost)), matrix, limits, bounds=bounds).status == 2:
        return math.inf
    solved = linprog(cost, matrix, limits, bounds=bounds)
    return solved.fun if solved.status == 0 else -math.inf


def assert_matches(result, cost, sense):
    """`cost` is the true optimum of the minimising form."""
    if math.isinf(cost):
        assert result.status == ("infeasible" if cost > 0 else "unbounded"), result.warnings
    else:
        assert result.status == "optimal", result.warnings
        assert math.isclose(sense * result.objective, cost, rel_tol=1e-5, abs_tol=1e-5)
