"""Whether progressive hedging applies to a core, its plan, and the Outcome of a run."""

from __future__ import annotations

import math
from dataclasses import replace

from emp.errors import EmpError, warning_text
from emp.options import Options
from emp.problem import Problem
from emp.solvers.clock import Clock
from emp.solvers.hedging.launch import place
from emp.solvers.hedging.library import mpisppy
from emp.solvers.hedging.ranks import is_commanding, run_search
from emp.solvers.hedging.search import Job, Search
from emp.solvers.hedging.separation import separate
from emp.solvers.hedging.settings import Settings
from emp.solvers.outcome import Outcome, point_of
from emp.solvers.plan import Plan
from emp.solvers.routes import NAMES
from reformulations.core import Core
from reformulations.errors import Refusal, TooLarge, count_text
from reformulations.stochastic.linear_program import LinearProgram, compile_core
from reformulations.stochastic.matrices import MAX_MATRIX_SIZE

MAX_SCENARIOS = 20_000  # mpi-sppy holds a Pyomo model for each, and sets up a multistage tree in quadratic time
_OWN_RUN = "use --method extensive, or give emp.scenario_creator to mpi-sppy with a solver that suits"


def plan_hedging(problem: Problem, core: Core, options: Options) -> Plan:
    if core.tree.scenarios > MAX_SCENARIOS:
        count = count_text(core.tree.scenarios)
        raise TooLarge(f"the tree has {count} scenarios, and the limit for the method 'ph' is {MAX_SCENARIOS:,}")
    try:
        separate(problem, core)
        solver = _solver(core, options)
    except Refusal as refusal:
        raise EmpError(f"the method 'ph' does not apply: {refusal.reason}", hint=refusal.fix) from None
    program = compile_core(core)
    _require_room(program, core.tree.scenarios)
    settings = Settings.of(options, solver)
    mpisppy("opt.ph")

    def run(clock: Clock, tight: bool) -> Outcome:
        log = _Log(core.sign, options, clock)
        with clock.phase("solve"):
            search = run_search(Job(program, core.tree, replace(settings, tight=tight)), clock, log.record)
        return _outcome(search, core, log.history)

    reasons = (
        f"mpi-sppy's progressive hedging gives each scenario to {NAMES[solver]} with a linear proximal term",
        "rho is chosen from the costs" if settings.rho is None else f"rho is {settings.rho:g}",
        "each iteration tries for a better Lagrangian bound, and for a better decision at every node",
    )
    return Plan("ph", solver, reasons, run)


def _solver(core: Core, options: Options) -> str:
    for nonlinear in core.nonlinear_parts():
        raise Refusal(f"{nonlinear} is not linear", _OWN_RUN)
    asked = options.solver
    if asked not in (None, "highs", "scip"):
        raise Refusal("it runs on HiGHS or SCIP", f"leave --solver out, {_OWN_RUN}")
    if core.ordered_sets and asked == "highs":
        source = core.ordered_sets[0].source
        reason = f"HiGHS cannot take the special ordered sets that '{getattr(source, 'name', source)}' needs"
        raise Refusal(reason, "leave --solver out, or use --solver scip")
    return asked or ("scip" if core.ordered_sets else "highs")


def _require_room(program: LinearProgram, scenarios: int) -> None:
    size = scenarios * sum(len(stage.entries) + stage.height + stage.width for stage in program.stages)
    if size > MAX_MATRIX_SIZE:
        raise TooLarge(
            f"the {count_text(scenarios)} scenarios have {count_text(size)} nonzeros, rows and columns together, "
            f"and the limit for the method 'ph' is {MAX_MATRIX_SIZE:,}"
        )


def _outcome(search: Search, core: Core, history: list[dict[str, float | None]]) -> Outcome:
    outcome = Outcome(search.ending, "ph", search.settings.solver, history=history)
    if not is_commanding() and (ranks := place()[1]) > 1:
        outcome.warnings.append(
            warning_text(f"from Python, each of the {ranks} ranks solves on its own; 'python -m emp' shares the work")
        )
    if search.ending in ("infeasible", "unbounded"):
        return outcome
    outcome.objective, outcome.bound = _finite(search.value), _finite(search.bound)
    if outcome.objective is not None:
        outcome.point = point_of(core, search.incumbents.tables())
    if search.ending != "optimal":
        outcome.status = "unsolved" if outcome.point is None else "feasible"
        outcome.warnings.append(warning_text(f"{search.ending}; {_shortfall(search)}"))
    return outcome


def _shortfall(search: Search) -> str:
    if search.value == math.inf:
        return "progressive hedging found no decision that is feasible in every scenario, nor a proof that none is"
    if search.bound == -math.inf:
        return "progressive hedging has no bound, as a scenario on its own is unbounded, and the problem may be too"
    text = f"progressive hedging proves the answer only within a gap of {_gap(search):.2g}"
    if search.subproblems.program.has_integers or search.subproblems.program.has_ordered_sets:
        text += ", and with discrete decisions its bound need not reach the optimum"
    return text


def _gap(search: Search) -> float:
    return (search.value - search.bound) / max(1.0, abs(search.value))


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


class _Log:
    """Keeps the history, and reports about once a second."""

    def __init__(self, sign: int, options: Options, clock: Clock) -> None:
        self.sign, self.options, self.clock = sign, options, clock
        self.history: list[dict[str, float | None]] = []
        self._told = clock.elapsed

    def record(self, search: Search) -> None:
        value, bound, now = _finite(search.value), _finite(search.bound), self.clock.elapsed
        self.history.append({"iteration": search.iteration, "seconds": now, "bound": bound, "objective": value})
        if self.options.progress and (self.options.verbose or now >= self._told + 1):
            self._told = now
            shown = ["none yet" if end is None else f"{self.sign * end:.9g}" for end in (value, bound)]
            gap = "" if value is None or bound is None else f", gap {_gap(search):.2g}"
            ranks = f" on {search.team.size} ranks" * (search.team.size > 1)
            self.options.progress(
                f"ph{ranks}: iteration {search.iteration}, objective {shown[0]}, bound {shown[1]}{gap} ({now:.1f} s)"
            )
