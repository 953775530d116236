"""A replication study on one worker and on two, as whole commands, start-up included. An argument sets R."""

from __future__ import annotations

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import report, run_process

REPLICATIONS = 100
MODEL = """
import numpy as np
import pyomo.environ as pyo

model = m = pyo.ConcreteModel()
rng = np.random.default_rng(0)
m.Depots, m.Towns = pyo.RangeSet(0, 7), pyo.RangeSet(0, 14)
distance = np.linalg.norm(rng.random((8, 1, 2)) - rng.random((15, 2)), axis=2)
m.demand = pyo.Param(m.Towns, initialize=20)
m.stock = pyo.Var(m.Depots, bounds=(0, 80))
m.sent = pyo.Var(m.Depots, m.Towns, within=pyo.NonNegativeReals)
m.unmet = pyo.Var(m.Towns, within=pyo.NonNegativeReals)
m.supply = pyo.Constraint(m.Depots, rule=lambda m, d: sum(m.sent[d, :]) <= m.stock[d])
m.served = pyo.Constraint(m.Towns, rule=lambda m, t: sum(m.sent[:, t]) + m.unmet[t] >= m.demand[t])
carriage = sum(5 * float(distance[route]) * m.sent[route] for route in m.sent)
m.cost = pyo.Objective(expr=2 * sum(m.stock.values()) + carriage + 9 * sum(m.unmet.values()))
"""
INFO = "randvar demand gamma 4 5  stage 2 demand sent unmet  sample 300"


def main() -> None:
    replications = sys.argv[1] if sys.argv[1:] else str(REPLICATIONS)
    with tempfile.TemporaryDirectory() as name:
        Path(name, "model.py").write_text(MODEL)
        Path(name, "emp.info").write_text(INFO)
        command = [sys.executable, "-m", "emp", "model.py", "--json", "--method", "extensive"]
        command += ["--confidence", replications]
        runs = [run_process([*command, *more], Path(name)) for more in ([], ["--workers", "1"], ["--workers", "2"])]
    intervals = [json.loads(run.output)["confidence"] for run in runs]
    assert intervals[0] is not None and intervals[0] == intervals[1] == intervals[2], intervals
    alone, one, two = (run.seconds for run in runs)
    what = f"{replications} replications of 300 scenarios"
    report(what, f"one worker {one:.1f} s, two {two:.1f} s", one / two, "at least 1.6, if one takes 30 s or more")
    report(what, f"no worker {alone:.1f} s, two {two:.1f} s", alone / two, "none")


if __name__ == "__main__":
    main()
