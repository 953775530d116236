"""What the subproblems tell the master."""

from __future__ import annotations

from dataclasses import dataclass

from reformulations.stochastic.tree import Floats, Indices

MOST_FEASIBILITY_CUTS = 20  # from one block of one share at one point
ROUNDING = 4e-16  # of the terms of a feasibility cut, which is eased by as much, or two that meet could miss each other


@dataclass(frozen=True, eq=False)
class Cuts:
    """From one block of one share, at one point x, of which they involve only the `linked` columns.

    Cluster c has probability `weights[c]`. Its mean cost is `values[c]` at x, and at every z it is at least
    `intercepts[c] + slopes[c] . z`. An intercept of NaN means that there is no such cut, and a value of -inf that the
    cost has no floor.

    Each row (a, g) of `walls` is a feasibility cut, a + g . z <= 0, which x violates. If there is one, the values mean
    nothing.
    """

    linked: Indices
    weights: Floats
    values: Floats
    intercepts: Floats
    slopes: Floats
    walls: Floats


class Stopped(Exception):
    """The time is up, or the user has pressed Ctrl-C."""


class Stalled(Exception):
    """The method can get no further; the argument says why."""
