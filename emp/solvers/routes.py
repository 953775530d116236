"""Which solver gets a problem of each class, and why."""

from __future__ import annotations

from dataclasses import dataclass

from emp.errors import EmpError
from emp.options import Options
from emp.solvers.classes import ProblemClass

SMALL_QP = 500  # variables and rows; beyond this HiGHS's active-set method falls far behind
NAMES = {"highs": "HiGHS", "scip": "SCIP", "pounce": "POUNCE"}


@dataclass(frozen=True)
class Route:
    solver: str
    reasons: tuple[str, ...]


def route_for(kind: ProblemClass, options: Options, prove: bool = False, size: int | None = None) -> Route:
    """Raises EmpError if no solver, or not the one asked for, can take the problem."""
    asked, stated = options.solver, f"the problem is {kind.description}"
    able = [solver for solver in NAMES if not obstacle(solver, kind)]
    if able:
        hint = f"leave --solver out, or use --solver {' or '.join(able)}"
    elif kind.external:
        hint = "write it with Pyomo's own functions, or, for a compiled AMPL function, use --solver ipopt"
    else:
        hint = "give the base a lower bound of 0 or more"
    if asked is None and not able:
        raise EmpError(f"none of HiGHS, SCIP and POUNCE can take {obstacle('scip', kind)}", hint=hint)
    if asked in NAMES and asked not in able:
        raise EmpError(f"{NAMES[asked]} cannot take {obstacle(asked, kind)}: {stated}", hint=hint)
    if asked is not None:
        if asked not in NAMES:
            from emp.solvers.external import require_able

            require_able(asked, kind, hint)
        return Route(asked, (f"{stated}, and {NAMES.get(asked, asked)} was asked for",))
    size = len(kind.program.variables) + len(kind.program.rows) if size is None else size
    if "highs" in able and (kind.is_linear or size <= SMALL_QP):
        return Route("highs", (f"{stated}{'' if kind.is_linear else ' and small'}, so it goes to HiGHS",))
    if "pounce" not in able:
        return Route("scip", (f"{stated}, so it goes to SCIP, which finds the global optimum",))
    if not kind.nonconvex_part:
        return Route("pounce", (f"{stated}, so the local optimum that POUNCE finds is global",))
    proof = f"SCIP then looks for a better one or a proof{'' if prove else ', with limited effort'}"
    return Route("pounce", (f"{stated}, so POUNCE finds a local optimum", *([proof] if "scip" in able else [])))


def obstacle(solver: str, kind: ProblemClass) -> str:
    """What in the problem one of our solvers cannot take, if anything."""
    if kind.external:
        return f"the external function '{kind.external}'"
    if solver == "scip":
        return kind.beyond_scip
    if kind.program.ordered_sets:
        return "special ordered sets"
    if solver == "pounce":
        return "integer variables" if kind.program.integer.any() else kind.kink
    if not kind.is_quadratic:
        return "nonlinear terms, but for a convex quadratic objective"
    if not kind.is_linear and kind.program.integer.any():
        return "integer variables with a quadratic objective"
    return "a quadratic objective that is not convex" if kind.nonconvex_part else ""
