"""From the stages of a linear core to an Outcome."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from emp.errors import warning_text
from emp.solvers import highs
from emp.solvers.clock import Clock
from emp.solvers.outcome import Outcome, duals_of, point_of
from emp.solvers.sddp.cuts import Cuts
from emp.solvers.sddp.policy import Policy
from emp.solvers.sddp.recession import MOST_SWEPT, bound_stages, has_complete_recourse
from emp.solvers.sddp.settings import Settings
from emp.solvers.sddp.stage_solver import Bench, StageSolver, StoppedError, StuckError
from emp.solvers.sddp.states import LocalStage
from emp.solvers.sddp.subproblems import Subproblem, cost_scale, subproblems_of
from emp.solvers.sddp.training import InfeasibleError, Training, Units, node_count
from reformulations.core import Core
from reformulations.errors import count_text
from reformulations.stochastic.linear_program import LinearProgram
from reformulations.stochastic.tree import MAX_LISTED_SCENARIOS, ScenarioTree


def is_listed(tree: ScenarioTree, settings: Settings) -> bool:
    """A tree that branches only once is listed by every backward pass anyway."""
    branching = sum(tree.size(t) > tree.size(t - 1) for t in range(2, tree.stages + 1))
    return branching <= 1 or node_count(tree) <= min(settings.exact_nodes, MAX_LISTED_SCENARIOS)


class Method:
    def __init__(
        self,
        core: Core,
        program: LinearProgram,
        stages: list[LocalStage],
        settings: Settings,
        progress: Callable[[str], None] | None,
    ) -> None:
        self.core, self.program, self.stages = core, program, stages
        self.settings, self.progress = settings, progress

    def run(self, clock: Clock, tight: bool) -> Outcome:
        with clock.phase("build"):
            subproblems = subproblems_of(self.stages, self.program, self.core.tree)
        for_highs = {"mip_rel_gap": self.settings.gap / 10, **(highs.TIGHT if tight else {}), **self.settings.for_highs}
        with clock.phase("solve"):
            try:
                return self._solve(subproblems, Bench(clock, for_highs))
            except InfeasibleError:
                return _without_point("infeasible")
            except (StoppedError, StuckError) as error:
                return _without_point("unsolved", str(error) or clock.reason)

    def _solve(self, subproblems: list[Subproblem], bench: Bench) -> Outcome:
        if any(problem.is_contradictory for problem in subproblems):
            raise InfeasibleError
        units = Units(cost_scale(subproblems), self.stages[0].constant, self.core.sign)
        policy, rng = _new_policy(subproblems, units.scale, bench), np.random.default_rng(self.settings.seed)
        if not bound_stages(policy, rng):
            return self._unbounded_if_feasible(_new_policy(subproblems, 0.0, bench), rng)
        training = Training(policy, self.program, self.core.tree, units, self.settings, self.progress)
        listed, reason = is_listed(self.core.tree, self.settings), ""
        try:
            training.run_listed() if listed else training.run_sampled()
        except (StoppedError, StuckError) as error:
            reason = str(error) or bench.clock.reason
            training.wrap_up(listed)
        if not reason and not training.is_optimal:
            if training.is_exhausted:
                reason = f"sddp stopped at its limit of {training.iterations:,} iterations (--option iterations=N)"
            elif listed:
                reason = "sddp found no cut that closes the rest of the gap"
        return self._outcome(training, "" if training.is_optimal else reason)

    def _unbounded_if_feasible(self, costless: Policy, rng: np.random.Generator) -> Outcome:
        bound_stages(costless, rng)
        listed, start = is_listed(self.core.tree, self.settings), np.zeros(0)
        for _ in range(self.settings.iterations):
            walk = costless.follow(start, costless.draw(rng, 100))
            if not walk.dead_ends:
                if (sweep := costless.sweep(start, np.inf if listed else MOST_SWEPT)) is None:
                    break
                if not (walk := sweep).dead_ends:
                    return _without_point("unbounded")
            if len(walk.steps) == 1:
                raise InfeasibleError
            costless.learn(walk.trials())
        if has_complete_recourse(costless):
            return _without_point("unbounded")
        return _without_point("unsolved", "the problem is unbounded if it is feasible, which sddp could not prove")

    def _outcome(self, training: Training, reason: str) -> Outcome:
        outcome, found = _without_point("unsolved", reason), training.evaluation
        outcome.history, outcome.bound = training.history, training.bounds[-1] if training.bounds else None
        if found is None:
            return outcome
        point = point_of(self.core, found.tables, found.tree)
        outcome = replace(outcome, status="feasible", point=point, objective=found.value)
        if training.is_optimal:
            outcome.status = "optimal"
            if training.duals is not None:
                outcome.duals = duals_of(self.core, [training.duals[None]])
        if found.margin is not None:
            outcome.confidence = found.value - found.margin, found.value + found.margin
            with suppress(StoppedError, StuckError):
                if has_complete_recourse(training.policy):
                    return outcome
            paths, scenarios = found.tree.scenarios, count_text(self.core.tree.scenarios)
            doubt = f"the policy is feasible on {paths:,} simulated paths, but may not be in all {scenarios} scenarios"
            outcome.warnings.append(warning_text(f"{doubt}: not every state is proved to leave a feasible decision"))
        return outcome


def _new_policy(subproblems: list[Subproblem], scale: float, bench: Bench) -> Policy:
    return Policy([StageSolver(s.with_cost_times(scale), Cuts(len(s.outgoing)), bench) for s in subproblems])


def _without_point(status: str, reason: str = "") -> Outcome:
    return Outcome(status, "sddp", "highs", warnings=[warning_text(reason)] if reason else [])
