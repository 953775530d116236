"""mpi-sppy's PH, over subproblems that are held as arrays.

mpi-sppy shares out the scenarios, runs the iterations, takes the means at the nodes and updates the weights. As in its
interface to other modelling languages, the Pyomo model that it sees of a scenario has only the shared decisions, and
the solving is handed over: here to a `Search`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Objective, Var

from emp.solvers.hedging.library import mpisppy, quiet_timer
from emp.solvers.hedging.search import Search
from reformulations.stochastic.tree import Floats


class _Engine(mpisppy("opt.ph").PH):  # type: ignore[misc]
    def __init__(self, search: Search) -> None:
        self.search, self.layout = search, search.layout
        options = {
            "solver_name": search.settings.solver,
            "PHIterLimit": search.most_iterations,
            "defaultPHrho": 1.0,
            "convthresh": -1.0,  # agreement proves nothing, so the search says when to stop
            "linearize_proximal_terms": True,
            "turn_off_names_check": True,
            "verbose": False,
            "display_progress": False,
        }
        super().__init__(
            options,
            list(self.layout.numbers),
            self._host,
            all_nodenames=self.layout.node_names,
            mpicomm=search.team.comm,
            ph_converger=_Converger,
        )
        search.own = [self.layout.numbers[name] for name in self.local_scenario_names]

    def _host(self, name: str) -> Any:
        widths, model = self.search.subproblems.widths, ConcreteModel(name)
        model.x = Var(range(sum(widths)), initialize=0.0)
        model.cost = Objective(expr=0.0)
        variables, ends = list(model.x.values()), np.cumsum(widths).tolist()
        decisions = [variables[end - width : end] for end, width in zip(ends, widths, strict=True)]
        self.layout.attach(model, self.layout.numbers[name], decisions, [0.0] * len(widths))
        return model

    def _create_solvers(self, presolve: bool = True) -> None:
        """The search has its own."""

    def solve_loop(self, *_: Any, **__: Any) -> None:
        search = self.search
        if self._PHIter == 0:
            search.start()
        else:
            search.step()
        for scenario, model in zip(search.own, self.local_scenarios.values(), strict=True):
            data = model._mpisppy_data
            data.solution_available, data.outer_bound = True, 0.0
            numbers = zip(data.nonant_indices.items(), search.x[scenario].tolist(), search.rho.tolist(), strict=True)
            for (index, var), value, rho in numbers:
                var.set_value(value, skip_validation=True)
                model._mpisppy_model.rho[index] = rho

    def local(self, name: str) -> Floats:
        """One of mpi-sppy's Params, as an array [own scenario, shared decision]."""
        held = ((getattr(m._mpisppy_model, name), m._mpisppy_data) for m in self.local_scenarios.values())
        return np.array([[param[index].value for index in data.nonant_indices] for param, data in held], dtype=float)


class _Converger:
    """mpi-sppy asks it in each iteration, once the means and the weights are up to date."""

    def __init__(self, engine: _Engine) -> None:
        self.engine = engine

    def is_converged(self) -> bool:
        return self.engine.search.assess(self.engine.local("xbars"), self.engine.local("W"))


def run_engine(search: Search) -> None:
    with quiet_timer(), np.errstate(invalid="ignore"):  # its measure of agreement is 0 / 0 if nothing is shared
        engine = _Engine(search)
        engine.PH_Prep(attach_duals=False, attach_prox=False)
        engine.Iter0()
        if not search.ending:
            engine.iterk_loop()
