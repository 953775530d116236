"""What the weights prove.

If the weights w average to zero at each node, then E[w . x] = 0 for every non-anticipative x. So

    E[ min over the scenario's own feasible set of (cost + w . x) ]  <=  the optimum,

and if that is above 0 with the cost left out, no non-anticipative x is feasible.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from emp.solvers.hedging.subproblems import Subproblems, costless, priced
from emp.solvers.hedging.team import Team
from reformulations.stochastic.matrices import Matrices
from reformulations.stochastic.tree import Floats

_TRIES = 3
_MARGIN = 1e-5  # by which a proof of infeasibility must clear the solver's tolerances


class Lagrangian:
    """`bound` is the best so far. Every rank holds the same."""

    def __init__(self, subproblems: Subproblems, team: Team, own: Sequence[int], bound: float) -> None:
        self.subproblems, self.layout, self.team, self.own = subproblems, subproblems.layout, team, own
        self.bound = bound  # that of weights of 0
        self._can_retreat = bound > -math.inf
        self._retreat = 0.0

    def improve(self, weights: Floats) -> None:
        """The best weights often lie where a subproblem is about to be unbounded, and the iterates just beyond.

        The weights that give a finite bound form a convex set, so it helps to go a little way back towards 0.
        """
        self._retreat = self._retreat / 4 if self._retreat > 1e-9 else 0.0
        for _ in range(_TRIES):
            value = self._value((1 - self._retreat) * weights, lambda matrices: matrices)
            self.bound = max(self.bound, value)
            if value > -math.inf or not self._can_retreat:
                return
            self._retreat = min(max(4 * self._retreat, 1e-4), 0.5)

    def proves_infeasible(self, direction: Floats, x: Floats) -> bool:
        """Where the scenarios cannot agree, the step of the weights tends to a direction that shows it."""
        if not (largest := np.abs(direction).max(initial=0)) > 1e-9:
            return False
        direction = np.where(np.abs(direction) > 1e-6 * largest, direction / largest, 0.0)
        return self._value(direction, costless) > _MARGIN * max(1.0, np.abs(x).max())

    def _value(self, weights: Floats, variant: Callable[[Matrices], Matrices]) -> float:
        centred = weights - self.layout.node_means(weights, self.subproblems.widths)

        def own_share() -> float:
            terms = []
            for s in self.own:
                bound = self.subproblems.solve(priced(variant(self.subproblems.of_scenario(s)), centred[s])).bound
                if bound is None:
                    return -math.inf
                terms.append(self.layout.probability[s] * bound)
            return math.fsum(terms)

        return sum(self.team.each(own_share))
