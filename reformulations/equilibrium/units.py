"""The units in which an agent's cost and rows are measured.

Multiplying one by a positive number changes no best reply, but solvers' tolerances are absolute: they hide what is
tiny, and huge multipliers make SCIP cut off optima. Only terms that hold the agent's own variables count.
"""

from __future__ import annotations

from collections.abc import Collection, Container
from dataclasses import dataclass

from pyomo.core.expr import numeric_expr as numeric

from reformulations.core import Core
from reformulations.equilibrium.roles import Role
from reformulations.expressions.affine import is_number
from reformulations.expressions.evaluation import Expr, leaves
from reformulations.ranges import Ranges

_TINY, _HUGE = 1e-2, 1e3
_SAFE = 1e6  # on random linear programs SCIP was right with coefficients of 1e7, and not with 1e8
_MOST_SHRINKING = 1e4
Sizes = list[float]  # the least and the largest coefficient, were an expression multiplied out; empty if it has none


@dataclass(frozen=True)
class Units:
    scale: float = 1.0  # in which a reply's gain is judged
    of_conditions: float = 1.0
    is_trusted: bool = True  # whether the coefficients are then within SCIP's reach


def units_of(core: Core, role: Role, ranges: Ranges, most: float | None) -> Units:
    """The largest coefficient if all are tiny, and the least if all are huge, up to `most`.

    That is None for Newton's method, which scales huge functions itself.
    """
    meter = _Meter(core, ranges)
    sizes: Sizes = []
    own = {id(column.var) for column in role.columns}
    for expr in (role.cost, *role.functions.values()):
        sizes = _ends(sizes + meter.sizes(expr, own if expr is role.cost else None))
        if most is None and sizes and sizes[1] >= _TINY:
            return Units()
    least, largest = sizes or (1.0, 1.0)
    scale = min(_unit(sizes), most or 1.0)
    # A penalty of 1e9 beside costs near 1: both ends have to give.
    unit = max(scale, min(largest / _SAFE, least * _MOST_SHRINKING, most or 1.0))
    return Units(scale, unit, largest <= 10 * _SAFE * unit or all(column.integer for column in role.columns))


def row_unit(slopes: Collection[Expr]) -> float:
    """The same for a row, from its slopes by the agent's variables."""
    return _unit(_ends([abs(slope) for slope in slopes])) if all(map(is_number, slopes)) else 1.0


def _unit(sizes: Sizes) -> float:
    least, largest = sizes or (1.0, 1.0)
    return largest if largest < _TINY else least if least >= _HUGE else 1.0


def _ends(sizes: list[float]) -> Sizes:
    sizes = [size for size in sizes if 1e-100 < size < 1e100]
    return [min(sizes), max(sizes)] if sizes else []


def _times(first: Sizes, second: Sizes) -> Sizes:
    return [a * b for a in first for b in second]


class _Meter:
    def __init__(self, core: Core, ranges: Ranges) -> None:
        self._split, self._ranges = core.split, ranges
        self._known: dict[tuple[int, bool], tuple[Expr, Sizes]] = {}

    def sizes(self, expr: Expr, own: Container[int] | None = None) -> Sizes:
        """Of the terms that hold one of `own`, or of all terms."""
        form = self._split(expr)
        data = [slope for key, slope in form.coefficients.items() if own is None or key in own]
        found = [size for datum in data + [form.constant] * (own is None) for size in self._of_datum(datum)]
        for factor, term in form.nonlinear:
            if (key := (id(term), own is None)) not in self._known:
                self._known[key] = term, _ends(self._of_operator(term, own))
            found += _times(self._of_datum(factor), self._known[key][1])
        return _ends(found)

    def _of_datum(self, datum: Expr) -> Sizes:
        return [abs(datum)] if is_number(datum) else [abs(end) for end in self._ranges.of_datum(datum)]

    def _of_operator(self, node: Expr, own: Container[int] | None) -> list[float]:
        if isinstance(node, numeric.ProductExpression):
            left, right = node.args
            return _times(self.sizes(left, own), self.sizes(right)) + _times(self.sizes(left), self.sizes(right, own))
        if own is not None and not any(key in own for key in leaves(node)):
            return []
        if isinstance(node, numeric.DivisionExpression):
            above, below = node.args
            return _times(self.sizes(above), [1 / size for size in self.sizes(below)])
        if isinstance(node, numeric.PowExpression) and is_number(power := node.args[1]) and 1 <= power <= 3:
            return _times(self.sizes(node.args[0], own), [size ** (power - 1) for size in self.sizes(node.args[0])])
        return [1.0]
