"""How far an agent's optimality conditions describe it.

They are sufficient if it is continuous and convex in its own variables, whatever the others do within their bounds.
They are necessary if its rows are linear in its own variables and no slope is infinite. Both are judged after the
equalities that define a variable, such as its objective, have been substituted, which changes neither.

Only declared bounds are used. Bounds that follow from rows hold at the answer, but not wherever an agent may move.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import inf

from pyomo.core.expr import numeric_expr as numeric

from reformulations.core import Column, Core, Row
from reformulations.equilibrium.derivatives import is_smooth
from reformulations.equilibrium.roles import Role
from reformulations.equilibrium.specs import Game
from reformulations.equilibrium.units import Units, units_of
from reformulations.errors import Refusal
from reformulations.expressions.affine import is_number
from reformulations.expressions.curvature import Shapes, own_bounds
from reformulations.expressions.evaluation import Expr, arguments_of, leaves, substitute
from reformulations.expressions.intervals import Interval
from reformulations.ranges import Ranges

_MOST_DEFINITIONS = 200  # each one lengthens the expressions


@dataclass(eq=False)
class Traits:
    role: Role
    reduced: Role  # the same problem without its defined variables
    integer: str = ""  # one of its integer variables
    nonconvex: str = ""  # a part that is not shown to be convex
    curved: list[Row] = field(default_factory=list)  # the reduced rows that need a constraint qualification
    steep: list[Expr] = field(default_factory=list)  # where one of these is 0, a slope may be infinite
    units: Units = field(default_factory=Units)

    @property
    def scale(self) -> float:
        return self.units.scale

    @property
    def is_convex(self) -> bool:
        return not (self.integer or self.nonconvex)

    @property
    def is_regular(self) -> bool:
        return not (self.curved or self.steep)

    @property
    def doubt(self) -> str:
        """Why a point that meets the conditions may not be optimal."""
        name = self.role.agent.name
        if self.integer:
            return f"{name} has the integer variable '{self.integer}'"
        return f"{name} is not shown to be convex in its own variables (see {self.nonconvex})" if self.nonconvex else ""


def traits_of(core: Core, game: Game, role: Role, ranges: Ranges) -> Traits:
    traits = Traits(role, role, next((column.name for column in role.columns if column.integer), ""))
    if role.rows or not is_number(role.cost):
        shapes = _shapes(core, role, ranges)
        traits.steep = list(_steep_arguments(role, shapes))
        if traits.integer or _nonconvex_part(role, shapes) or role.agent.optimises:
            traits.reduced = _Reduction(core, role, shapes).reduced()
        traits.nonconvex = _nonconvex_part(traits.reduced, shapes)
        traits.curved = [row for row in traits.reduced.rows if shapes(row.body).degree > 1]
    traits.units = units_of(core, traits.reduced, ranges, _most_unit(game, traits))
    return traits


def _shapes(core: Core, role: Role, ranges: Ranges) -> Shapes:
    own = {id(column.var): column for column in role.columns}

    def bounds(leaf: Expr) -> Interval:
        if (column := own.get(id(leaf)) or core.columns.get(id(leaf))) is not None:
            return ranges.of_datum(column.lower)[0], ranges.of_datum(column.upper)[1]
        return ranges.of_datum(leaf) if id(leaf) in core.random else own_bounds(leaf)

    return Shapes({key for key, column in own.items() if not column.integer}, bounds)


def _nonconvex_part(role: Role, shapes: Shapes) -> str:
    for row in role.rows:
        verdict = shapes(row.body).curvature
        if not ((row.upper is None or verdict.is_convex) and (row.lower is None or verdict.is_concave)):
            return f"'{row.name}'"
    return "" if shapes(role.cost).curvature.is_convex else "its objective"


def _steep_arguments(role: Role, shapes: Shapes) -> Iterator[Expr]:
    """Also refuses what has no derivative by the agent's own variables."""
    pending, seen = [role.cost, *(row.body for row in role.rows)], set()
    while pending:
        node = pending.pop()
        if is_number(node) or id(node) in seen or shapes(node).degree <= 1:
            continue
        seen.add(id(node))
        pending += arguments_of(node)
        if not is_smooth(node) or (isinstance(node, numeric.Expr_ifExpression) and shapes(node.args[0]).degree):
            raise Refusal(
                f"{str(node)[:80]} has no derivative by the variables of {role.agent.name}, so that has no "
                "optimality conditions",
                "write a kink with a variable that lies above each of its pieces, or as a soft row",
                role.agent.origin,
            )
        name = node.getname() if isinstance(node, numeric.UnaryFunctionExpression) else ""
        if isinstance(node, numeric.PowExpression) and shapes(node.args[0]).degree:
            low, high = shapes(node.args[1]).values
            name = "sqrt" if low < 1 and high > 0 else ""
        if name in ("sqrt", "acosh", "asin", "acos"):
            inner = node.args[0]
            edge = inner if name == "sqrt" else inner - 1 if name == "acosh" else 1 - inner**2
            if shapes(edge).values[0] <= 0:
                yield edge


def _most_unit(game: Game, traits: Traits) -> float | None:
    """A large unit is for SCIP. It would make tiny the terms of a `dualvar`, or of a bound on a defined variable."""
    if not game.is_bilevel:
        return None
    kept = set(traits.reduced.columns)
    if not all(column in kept or _is_free(column) for column in traits.role.columns):
        return 1.0
    rows = set(map(id, traits.role.agent.rows))
    return 1e4 if any(id(dual.row) in rows for dual in game.duals) or rows & game.common else inf


class _Reduction:
    """Substitutes for z by a z + h = b, where a is a number and h does not hold z. The bounds of z become a row."""

    def __init__(self, core: Core, role: Role, shapes: Shapes) -> None:
        self.core, self.role, self.shapes = core, role, shapes
        self.left = {id(column.var): column for column in role.columns}
        self.definitions: dict[int, Expr] = {}
        self.objective = role.agent.objective
        while not is_number(self.objective) and self.objective.is_named_expression_type():
            self.objective = self.objective.expr
        bodies = (role.cost, *(row.body for row in role.rows))
        self.in_products = leaves(*(term for body in bodies for _, term in core.split(body).nonlinear))

    def reduced(self) -> Role:
        rows: list[Row] = []
        gone: list[Column] = []
        for row in self.role.rows:
            column = self._define_by(row) if row.is_equality and len(gone) < _MOST_DEFINITIONS else None
            if column is None:
                rows.append(row)
            else:
                gone.append(column)
        if not gone:
            return self.role
        rows = [replace(row, body=self._resolved(row.body), form=None) for row in rows]
        rows += filter(None, map(self._bounds_as_row, gone))
        return replace(self.role, columns=list(self.left.values()), rows=rows, cost=self._resolved(self.role.cost))

    def _resolved(self, expr: Expr) -> Expr:
        if self.definitions.keys().isdisjoint(leaves(expr)):
            return expr

        def defined(leaf: Expr) -> Expr:
            if id(leaf) in self.definitions:
                self.definitions[id(leaf)] = self._resolved(self.definitions[id(leaf)])
            return self.definitions.get(id(leaf), leaf)

        return substitute(expr, defined)

    def _define_by(self, row: Row) -> Column | None:
        body = self._resolved(row.body)
        form = self.core.split(body)
        curved = leaves(*(term for _, term in form.nonlinear))
        candidates = [
            column
            for key, slope in form.coefficients.items()
            if is_number(slope) and slope and key not in curved and key not in self.role.functions
            if (column := self.left.get(key)) is not None and column.stage == row.stage and not column.integer
            if column.var is self.objective
            or self.shapes(body).degree > 1
            or (_is_free(column) and (form.nonlinear or key in self.in_products))
        ]
        if not candidates:
            return None
        column = min(candidates, key=lambda column: (column.var is not self.objective, not _is_free(column)))
        rest = substitute(body, lambda leaf: 0.0 if leaf is column.var else leaf)
        self.definitions[id(column.var)] = (row.lower - rest) / form.coefficients[id(column.var)]
        return self.left.pop(id(column.var))

    def _bounds_as_row(self, column: Column) -> Row | None:
        body = self._resolved(column.var)
        low, high = self.shapes(body).values
        lower = None if is_number(column.lower) and low >= column.lower else column.lower
        upper = None if is_number(column.upper) and high <= column.upper else column.upper
        return None if lower is upper is None else Row(lower, body, upper, column.stage, "bounds", column)


def _is_free(column: Column) -> bool:
    return is_number(column.lower) and is_number(column.upper) and (column.lower, column.upper) == (-inf, inf)
