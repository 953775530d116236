"""The global optimum of a nonlinear Program: SCIP's search, with its loose point polished by POUNCE."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as numeric

from emp.options import Options
from emp.solvers import pounce, scip
from emp.solvers.classes import ProblemClass
from emp.solvers.clock import Clock
from emp.solvers.outcome import Solution, within_gap
from emp.solvers.program import Program
from emp.solvers.quadratic import lack_of_optimum
from emp.solvers.scip_model import ScipModel
from emp.solvers.smooth import FAR, Smooth
from reformulations.expressions.affine import Affine, is_number
from reformulations.expressions.evaluation import arguments_of
from reformulations.stochastic.tree import Floats

_TOLERANCE = 5e-7  # on rows and beyond the gap: half of what the certificate allows
_MARGIN = 1e-7  # to keep from a jump
_POLE = 1e-6  # SCIP keeps a logarithm or a divisor 1e-9 from zero, and its bound says nothing of what lies nearer
_ASTRONOMICAL = 1e12  # SCIP's proofs end near here, as it takes 1e20 for infinite


@dataclass(eq=False)
class GlobalSearch:
    """`effort` is SCIP's limits, and `known` a feasible answer that is already at hand."""

    kind: ProblemClass
    options: Options
    clock: Clock
    tight: bool = False
    effort: Mapping[str, Any] = field(default_factory=dict)
    known: Solution | None = None

    def solve(self) -> Solution:
        """`locally_optimal` if the point is that, but the proof is not complete."""
        raw = self._search(self.tight)
        best = self._settled(raw, self.known)
        if raw.status == "optimal" and best.status not in ("optimal", "unbounded") and not self.clock.stopped:
            # The proof leans on SCIP's tolerance, or on the wrong side of a jump.
            if not self.tight and (again := self._search(True)).status == "optimal":
                raw, best = again, self._settled(again, best)
            if self.kind.jumps and best.status != "optimal":
                best = self._settled(replace(self._search(True, _MARGIN), status="optimal", bound=raw.bound), best)
        return best

    def _search(self, tight: bool, margin: float = 0.0) -> Solution:
        program = self.kind.program
        is_bounded = self.kind.least_objective > -math.inf
        # With ordered sets, SCIP may call an unbounded problem solved, unless the objective has a floor.
        floors = (
            scip.FLOORS if not is_bounded and (program.ordered_sets or self.kind.jumps) else (-math.inf, *scip.FLOORS)
        )
        last = Solution("unsolved")
        for floor in floors:
            model = ScipModel(
                scip.new_scip(self.options, tight, {"numerics/feastol": 1e-9 if tight else 1e-7, **self.effort}),
                self.kind,
                floor,
                margin,
            )
            if self.known and self.known.x is not None and self.known.objective is not None:
                model.suggest(self.known.x, max(self.known.objective, floor))
            status = scip.run(model.scip, self.options, self.clock)
            if status == "infeasible" or (status == "inforunbd" and (is_bounded or floor > -math.inf)):
                return self._without_objective() if last.x is None else last
            found = scip.above_floor(scip.read(model.scip, status, model.variables, self.options, self.clock), floor)
            if status in ("unbounded", "inforunbd") or (found.objective or 0.0) <= -scip.HUGE / 10:
                continue
            if found.status != "optimal" or found.bound is not None:
                return found if found.x is not None or last.x is None else last
            if found.x is not None and self._is_unbounded(found.x):
                return Solution("unbounded")
            last = replace(found, status="feasible", message="the objective may be unbounded")
        return last if is_bounded or last.x is None else Solution("unbounded")

    def _without_objective(self) -> Solution:
        """SCIP holds a nonlinear objective as a row, and near a pole it may find that row infeasible."""
        program = self.kind.program
        if not program.objective.nonlinear:
            return Solution("infeasible")
        rows_alone = replace(self, kind=ProblemClass(replace(program, objective=Affine())), known=None)
        found = rows_alone._search(self.tight)
        if found.x is None:
            return replace(found, bound=None)
        return Solution("feasible", found.x, message="SCIP could not bound the objective, which may be unbounded")

    def _is_unbounded(self, x: Floats) -> bool:
        """Whether the objective falls for ever from x. Integers that are far out may move, by whole multiples."""
        program = self.kind.program
        x = np.where(program.integer, np.round(x), x)
        if not (np.abs(x) >= FAR).any() or program.assess(x)[1] > _TOLERANCE:
            return False
        piece = Smooth(replace(program, integer=program.integer & (np.abs(x) < FAR)).piece_at(x), around=x)
        if self.kind.is_quadratic and not self.kind.nonconvex_part:
            return lack_of_optimum(piece, self.clock) == "unbounded"
        return piece.falls_for_ever(x)

    def _settled(self, raw: Solution, known: Solution | None) -> Solution:
        """The best point that is truly feasible, with the status that SCIP's bound earns it."""
        candidates = [known] if known and known.x is not None and known.status != "unsolved" else []
        if raw.status == "unbounded" or (raw.status == "infeasible" and not candidates):
            return raw
        if raw.x is not None and not (known and known.x is not None and candidates and np.array_equal(known.x, raw.x)):
            candidates += self._polished(raw.x)
        if any(candidate.status == "unbounded" for candidate in candidates):
            return Solution("unbounded")
        sound = []
        for candidate in candidates:
            assert candidate.x is not None
            objective, violation = self.kind.program.assess(candidate.x)
            if violation <= _TOLERANCE:
                sound.append((objective, candidate))
        if not sound:
            return Solution("unsolved", bound=raw.bound, message=raw.message or "SCIP's point is not feasible")
        least = min(objective for objective, _ in sound)
        # A point with duals is the more exact, even if one that leans on the tolerance seems a little better.
        objective, best = min(
            sound, key=lambda pair: pair[0] - (pair[1].status == "locally_optimal") * 1e-6 * max(1.0, abs(least))
        )
        return self._rated(replace(best, objective=objective), objective, raw)

    def _rated(self, best: Solution, objective: float, raw: Solution) -> Solution:
        program, bound = self.kind.program, raw.bound
        assert best.x is not None
        is_local = best.status == "locally_optimal" and not (program.is_discrete or self.kind.kink)
        unbounded_ahead = np.isinf(np.where(best.x > 0, program.upper, program.lower))
        runaway = pounce.runaway_text(program, best.x * unbounded_ahead * (np.abs(best.x) >= _ASTRONOMICAL))
        pole = _pole_text(program, best.x)
        if pole or (runaway and not is_local) or (bound is not None and not within_gap(bound, objective, 1e-5)):
            bound = None
        duals = best.duals if is_local else None
        if is_local and not self.kind.nonconvex_part:
            bound = objective
        if bound is not None and within_gap(objective, bound, self.options.gap + _TOLERANCE):
            return Solution("optimal", best.x, objective, min(bound, objective), duals)
        message = pole or runaway or raw.message or "SCIP's bound does not reach the point's true objective"
        return Solution("locally_optimal" if is_local else "feasible", best.x, objective, bound, duals, message)

    def _polished(self, x: Floats) -> list[Solution]:
        program = self.kind.program
        x = np.clip(np.where(program.integer, np.round(x), x), program.lower, program.upper)
        piece = Smooth(program.piece_at(x) if program.is_discrete else program, around=x)
        if self._is_unbounded(x):
            return [Solution("unbounded")]
        clock = self.clock.with_grace()
        polished = pounce.solve(piece, Options(gap=self.options.gap, verbose=self.options.verbose), clock, near=x)
        plain = [Solution("feasible", np.clip(x, piece.lower, piece.upper)), Solution("feasible", x)]
        return plain if polished.status == "unsolved" else [polished, *plain]


def _pole_text(program: Program, x: Floats) -> str:
    """Says so if the point is at a pole of a logarithm, a quotient or a negative power."""
    value, seen = program.evaluator(x), set()
    pending = [term for form in (program.objective, *(row.form for row in program.rows)) for _, term in form.nonlinear]
    while pending:
        node = pending.pop()
        if is_number(node) or not node.is_expression_type() or node.is_fixed() or id(node) in seen:
            continue
        seen.add(id(node))
        parts = list(arguments_of(node))
        if isinstance(node, numeric.Expr_ifExpression):
            parts = [parts[0], parts[1 if value(parts[0]) else 2]]
        is_logarithm = isinstance(node, numeric.UnaryFunctionExpression) and node.getname().startswith("log")
        is_reciprocal = isinstance(node, numeric.PowExpression) and value(parts[1]) < 0
        small: Any = (
            parts[0]
            if is_logarithm or is_reciprocal
            else parts[1]
            if isinstance(node, numeric.DivisionExpression)
            else 1
        )
        if not is_number(small) and not small.is_fixed() and abs(value(small)) < _POLE:
            return "the point is at the pole of a logarithm or a quotient, where the objective may be unbounded"
        pending += parts
    return ""
