"""The keys of `--option` that SDDP reads. All others go to HiGHS."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from emp.errors import EmpError, closest
from emp.options import Options
from emp.solvers.highs import new_highs
from reformulations.stochastic.sampling import DEFAULT_SEED

KEYS = ("iterations", "simulations", "stall", "exact_nodes")
STALL = 5e-4


@dataclass(frozen=True)
class Settings:
    iterations: int
    simulations: int
    stall: float
    exact_nodes: int
    gap: float
    seed: int
    for_highs: dict[str, Any]

    @classmethod
    def of(cls, options: Options) -> Settings:
        for_highs = {key: value for key, value in options.options.items() if key not in KEYS}
        for key, value in for_highs.items():
            try:
                new_highs({key: value})
            except EmpError:
                if (meant := closest(key, KEYS)) is None:
                    raise
                raise EmpError(f"the method 'sddp' has no option '{key}'", hint=f"did you mean '{meant}'?") from None
        return cls(
            iterations=int(_number(options, "iterations", 5_000, 1)),
            simulations=int(_number(options, "simulations", 1_000, 2)),
            stall=_number(options, "stall", max(options.gap, STALL), 0),
            exact_nodes=int(_number(options, "exact_nodes", 20_000, 0)),
            gap=options.gap,
            seed=DEFAULT_SEED if options.seed is None else options.seed,
            for_highs=for_highs,
        )


def _number(options: Options, key: str, default: float, least: int) -> float:
    given, whole = options.options.get(key, default), key != "stall"
    try:
        number = math.nan if isinstance(given, bool) else float(given)
    except (TypeError, ValueError):
        number = math.nan
    if not least <= number < math.inf or (whole and not number.is_integer()):
        kind = "a whole number" if whole else "a number"
        raise EmpError(f"the option '{key}' of the method 'sddp' must be {kind} of at least {least}, not {given!r}")
    return number
