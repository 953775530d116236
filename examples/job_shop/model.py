from itertools import combinations

import pyomo.environ as pyo

# Each job's machines in order, with the hours on each.
ROUTES = {
    "table": {"saw": 3, "lathe": 2, "paint": 2},
    "chair": {"saw": 2, "paint": 1, "lathe": 4},
    "shelf": {"lathe": 4, "saw": 3},
}
TASKS = [(job, machine) for job, route in ROUTES.items() for machine in route]
HORIZON = sum(sum(route.values()) for route in ROUTES.values())

model = m = pyo.ConcreteModel()
m.Tasks = pyo.Set(initialize=TASKS)
m.Clashes = pyo.Set(initialize=[(a, b, on) for (a, on), (b, other) in combinations(TASKS, 2) if on == other])
m.start = pyo.Var(m.Tasks, bounds=(0, HORIZON))
m.makespan = pyo.Var()


def end(job, machine):
    return m.start[job, machine] + ROUTES[job][machine]


@m.Constraint(m.Tasks)
def in_order(m, job, machine):
    later = list(ROUTES[job])[list(ROUTES[job]).index(machine) + 1 :]
    return end(job, machine) <= (m.start[job, later[0]] if later else m.makespan)


m.a_first = pyo.Constraint(m.Clashes, rule=lambda m, a, b, on: end(a, on) <= m.start[b, on])
m.b_first = pyo.Constraint(m.Clashes, rule=lambda m, a, b, on: end(b, on) <= m.start[a, on])
m.finish = pyo.Objective(expr=m.makespan)
