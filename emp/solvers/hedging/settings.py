"""The keys of `--option` that progressive hedging reads. All others go to the solver."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from emp.errors import EmpError, closest
from emp.options import Options
from emp.solvers.highs import new_highs

KEYS = ("rho", "iterations")
ITERATIONS = 500


@dataclass(frozen=True)
class Settings:
    """Plain data, as it is sent to the other ranks."""

    rho: float | None  # None to choose it from the costs
    iterations: int | None  # None to stop also when the gap stalls
    gap: float
    solver: str
    for_solver: Options
    tight: bool = False

    @classmethod
    def of(cls, options: Options, solver: str) -> Settings:
        passed = {key: value for key, value in options.options.items() if key not in KEYS}
        for_solver = Options(gap=options.gap / 10, options=passed)
        for key, value in passed.items():
            try:
                _check(replace(for_solver, options={key: value}), solver)
            except EmpError:
                if (meant := closest(key, KEYS)) is None:
                    raise
                raise EmpError(f"the method 'ph' has no option '{key}'", hint=f"did you mean '{meant}'?") from None
        iterations = _positive(options, "iterations", whole=True)
        rho = _positive(options, "rho", whole=False)
        return cls(rho, None if iterations is None else int(iterations), options.gap, solver, for_solver)


def _check(options: Options, solver: str) -> None:
    if solver == "scip":
        from emp.solvers.scip import new_scip

        new_scip(options)
    else:
        new_highs(options.options)


def _positive(options: Options, key: str, whole: bool) -> float | None:
    if key not in options.options:
        return None
    given = options.options[key]
    try:
        number = math.nan if isinstance(given, bool) else float(given)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number <= 1e12 or (whole and not number.is_integer()):
        kind = "a whole number" if whole else "a number"
        raise EmpError(f"the option '{key}' of the method 'ph' must be {kind} above 0 and up to 1e12, not {given!r}")
    return number
