"""Newton's method and what it falls back on, in order. Only the residual calls a point a solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from pyomo.core import Objective

from emp.options import Options
from emp.solvers.clock import Clock
from emp.solvers.complementarity.interior import interior
from emp.solvers.complementarity.newton import Attempt, newton
from emp.solvers.complementarity.system import System
from reformulations.equilibrium.conditions import Conditions
from reformulations.equilibrium.forms import add_least_gap, add_ordered_sets
from reformulations.stochastic.tree import Floats

SMALL = 200  # conditions; past this SCIP is asked only about linear ones
SECONDS = 20.0  # for each of SCIP and POUNCE, unless there is a time limit


class Search:
    """`copied` makes the same conditions over variables that may be written to. Put starts of your own in `hints`."""

    def __init__(self, system: System, copied: Callable[[], Conditions], options: Options, clock: Clock) -> None:
        self.system, self._copied, self.options, self.clock = system, copied, options, clock
        self.hints: list[Floats] = []
        self.has_no_solution = False  # proved
        self.solver = "newton"
        self.nearest: tuple[float, Floats | None] = inf, None  # the least residual so far, and where
        self._draws = np.random.default_rng(0)
        self._start = system.start()

    def solutions(self) -> Iterator[Floats]:
        for attempt in self._attempts():
            while True:
                if attempt.is_solution:
                    yield attempt.x
                else:
                    residual = float(self.system.residual(attempt.x, self.system.value(attempt.x)).max())
                    self.nearest = (residual, attempt.x) if residual < self.nearest[0] else self.nearest
                if self.clock.stopped or not self.hints:
                    break
                attempt = newton(self.system, self.hints.pop(), self.clock)
            if self.clock.stopped:
                return

    def _attempts(self) -> Iterator[Attempt]:
        system, asked = self.system, self.options.solver
        if not system.size:
            yield Attempt(np.zeros(0), True)
        elif (system.lower > system.upper).any():
            self.has_no_solution = True
        elif asked is not None:
            yield from self._by_solver(asked, self._start)
        else:
            yield from self._from(self._start)
            is_small, exact = system.size <= SMALL, self._by_solver("scip")
            stages = [self._restarts(20 if is_small else 2), self._by_solver("pounce")]
            if is_small or system.is_linear:
                stages.insert(0 if is_small and system.is_linear else 2, exact)
            for stage in stages:
                yield from () if self.has_no_solution else stage

    def _from(self, start: Floats) -> Iterator[Attempt]:
        system, clock, self.solver = self.system, self.clock, "newton"
        first = self._defined(start)
        yield newton(system, first, clock)
        yield newton(system, interior(system, first, clock), clock)
        yield newton(system, first, clock, scaled=False)

    def _restarts(self, count: int) -> Iterator[Attempt]:
        for number in range(count):
            yield from self._from(self._scattered(10.0 ** (number % 3)))

    def _scattered(self, spread: float) -> Floats:
        system, start = self.system, np.clip(self._start, self.system.lower, self.system.upper)
        reach = spread * np.maximum(1.0, np.abs(start))
        low, high = np.maximum(system.lower, start - reach), np.minimum(system.upper, start + reach)
        return np.asarray(self._draws.uniform(low, high))

    def _defined(self, start: Floats) -> Floats:
        """A start near this one, off the bounds, at which every function has a value if one can be found."""
        system = self.system
        first = system.inside(start, 1e-2)
        for trial in range(24):
            x = first if not trial else self._scattered(10.0 ** (trial % 4))
            x = np.clip(np.abs(x) if trial % 2 else x, system.lower, system.upper)
            if np.isfinite(system.value(x)).all():
                return x
        return first

    def _by_solver(self, solver: str, start: Floats | None = None) -> Iterator[Attempt]:
        """SCIP gets the ordered sets, and any other solver the least gap."""
        from emp.solvers.general import solve_model

        conditions, self.solver = self._copied(), solver
        model: Any = conditions.expansion.block
        start = self._start if start is not None or self.nearest[1] is None else self.nearest[1]
        for pair, value in zip(conditions.pairs, start.tolist(), strict=True):
            pair.var.set_value(value, skip_validation=True)
        for objective in model.component_objects(Objective):
            objective.deactivate()
        if self.solver == "scip":
            add_ordered_sets(model, conditions.pairs)
        else:
            model.least_gap = Objective(expr=add_least_gap(model, conditions.pairs))
        is_patient = self.options.time_limit is not None or self.options.solver is not None
        options = replace(self.options, solver=solver, gap=1e-6)
        if self.options.solver is None and self.solver == "pounce" and self.system.has_kinks:
            return
        found = solve_model(model, options, self.clock if is_patient else Clock(SECONDS))
        self.has_no_solution = found.status == "infeasible"
        if found.has_point:
            x = np.array([pair.var.value for pair in conditions.pairs], dtype=float)
            yield newton(self.system, np.clip(x, self.system.lower, self.system.upper), self.clock)
