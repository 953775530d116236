"""Two kilns fire three goods, store them, and haul them to three yards, over four quarters of uncertain orders."""

import pyomo.environ as pyo

GOODS, KILNS, YARDS = ("bricks", "pavers", "tiles"), ("old", "new"), ("harbour", "hill", "vale")
QUARTERS = (1, 2, 3, 4)
FIRST_ORDERS = 45
HEAT = {"bricks": 0.8, "pavers": 1.3, "tiles": 2.1}
MOST_HEAT, HEAT_PRICE, SHED = {"old": 410, "new": 470}, {"old": 7.5, "new": 6.1}, {"old": 260, "new": 190}
KEEPING, LOST_SALE = {"bricks": 0.4, "pavers": 0.7, "tiles": 1.1}, {"bricks": 17, "pavers": 27, "tiles": 38}
HAULING = {"old": {"harbour": 0.9, "hill": 2.6, "vale": 1.8}, "new": {"harbour": 3.1, "hill": 1.2, "vale": 2.0}}


def add_operations(m, orders):
    """Returns the cost of each quarter."""
    m.fired = pyo.Var(GOODS, KILNS, m.Quarters, bounds=(0, None))
    m.stored = pyo.Var(GOODS, KILNS, m.Quarters, bounds=(0, None))
    m.hauled = pyo.Var(GOODS, KILNS, YARDS, m.Quarters, bounds=(0, None))
    m.lost = pyo.Var(GOODS, YARDS, m.Quarters, bounds=(0, None))
    m.rows = pyo.ConstraintList()
    costs = dict.fromkeys(QUARTERS, 0)
    for q in QUARTERS:
        for k in KILNS:
            heat = sum(HEAT[g] * m.fired[g, k, q] for g in GOODS)
            m.rows.add(heat <= MOST_HEAT[k])
            m.rows.add(sum(m.stored[g, k, q] for g in GOODS) <= SHED[k])
            costs[q] += HEAT_PRICE[k] * heat + sum(KEEPING[g] * m.stored[g, k, q] for g in GOODS)
            for g in GOODS:
                added = m.fired[g, k, q] - sum(m.hauled[g, k, y, q] for y in YARDS)
                m.rows.add(m.stored[g, k, q] == added + (m.stored[g, k, q - 1] if q > 1 else 0))
        for g in GOODS:
            for y in YARDS:
                m.rows.add(m.lost[g, y, q] + sum(m.hauled[g, k, y, q] for k in KILNS) == orders[g, y, q])
                costs[q] += LOST_SALE[g] * m.lost[g, y, q] + sum(HAULING[k][y] * m.hauled[g, k, y, q] for k in KILNS)
    return costs
