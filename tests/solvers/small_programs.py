"""Problems in two variables, written as text."""

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression

FREE, POSITIVE = (None, None), (0, None)


def program(objective, rows="", x=FREE, y=FREE, integer=False, sos=False, sense=pyo.minimize):
    """`rows` are separated by semicolons, and become c[1], c[2] and so on. `integer` is about x."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=x, within=pyo.Integers if integer else pyo.Reals)
    m.y = pyo.Var(bounds=y)
    names = {**vars(pyo), "x": m.x, "y": m.y, "greatest": lambda *terms: MaxExpression(terms)}
    if objective:
        m.cost = pyo.Objective(expr=eval(objective, names), sense=sense)
    m.c = pyo.ConstraintList()
    for row in filter(None, rows.split(";")):
        m.c.add(eval(row, names))
    if sos:
        m.either = pyo.SOSConstraint(rule=lambda m: [m.x, m.y], sos=1)
    return m
