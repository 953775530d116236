"""Whole processes with default options, beside mpi-sppy and hand-written Pyomo; or auto beside each explicit method."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmarks.timing import ROOT, Run, run_process

WORKLOADS = ROOT / "benchmarks" / "workloads"
RIVALS = {"peer.py": "mpi-sppy", "direct.py": "direct Pyomo"}
AUTO_TARGET = 1.5


@dataclass(frozen=True)
class Workload:
    """Without a rival of its own, it is timed against mpi-sppy on 10,000 farmers, and its memory is in megabytes."""

    folder: str
    speed_up: float
    memory: float  # the most allowed, as a share of the rival's
    rival: str = ""
    scenarios: int = 0
    optimum: float | None = None  # published


TABLE = {
    "farmer": Workload("farmer", 12, 1 / 2, "peer.py", 10_000),
    "farmer_large": Workload("farmer", 25, 1 / 4, "direct.py", 100_000),
    "distribution": Workload("distribution", 12, 1 / 4, "peer.py"),
    "portfolio": Workload("portfolio", 2, 1, "direct.py", 10_000),
    "capacity": Workload("capacity", 6, 1 / 2, "peer.py", 3_000),
    "lands": Workload("lands", 2, 1_000, optimum=225.6294),
    "hydro": Workload("hydro", 1 / 2, 500),
}


def run_python(workload: Workload, *arguments: str) -> Run:
    environment = {"SCENARIOS": str(workload.scenarios), "PYTHONPATH": str(ROOT)}
    return run_process([sys.executable, *arguments], WORKLOADS / workload.folder, environment)


def run_product(workload: Workload, repeats: int, *arguments: str) -> Run:
    """The median of several runs."""
    runs = [run_python(workload, "-m", "emp", *arguments, "--json", "-q") for _ in range(repeats)]
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]


@cache
def run_rival(workload: Workload) -> Run:
    return run_python(workload, workload.rival)


def verdict(holds: bool) -> str:
    return "met" if holds else "MISSED"


def against_rival(name: str, repeats: int) -> bool:
    workload = TABLE[name]
    yardstick = workload if workload.rival else TABLE["farmer"]
    ours, rival = run_product(workload, repeats, "model.py"), run_rival(yardstick)
    result = json.loads(ours.output)
    expected = float(rival.output.split()[-1]) if workload.rival else workload.optimum
    if expected is None:
        ends = result["confidence"]
        agrees = result["bound"] <= ends["upper"]
        answer = f"bound {result['bound']:.7g}, policy {ends['lower']:.7g} to {ends['upper']:.7g}"
    else:
        agrees = result["status"] == "optimal" and math.isclose(result["objective"], expected, rel_tol=2e-6)
        answer = f"{result['status']} {result['objective']}, expected {expected}"
    speed_up = rival.seconds / ours.seconds
    memory = ours.megabytes / rival.megabytes if workload.rival else ours.megabytes
    label = RIVALS[yardstick.rival] + ("" if workload.rival else " on 10,000 farmers")
    fast, lean = speed_up >= workload.speed_up, memory <= workload.memory
    unit = "of the rival's" if workload.rival else "MB"
    print(
        f"{name}, {result['scenarios']:,} scenarios, by {result['method']}\n"
        f"  answer  {answer}: {'agrees' if agrees else 'DISAGREES'}\n"
        f"  time    {ours.seconds:.2f} s, {label} {rival.seconds:.2f} s: "
        f"{speed_up:.1f} times as fast (target: {workload.speed_up:g}, {verdict(fast)})\n"
        f"  memory  {ours.megabytes:.0f} MB, {label} {rival.megabytes:.0f} MB: "
        f"{memory:.3g} {unit} (target: {workload.memory:g}, {verdict(lean)})",
        flush=True,
    )
    return agrees


def against_methods(name: str, workload: Workload, repeats: int, files: Sequence[str] = ("model.py",)) -> None:
    auto = run_product(workload, repeats, *files)
    chosen = json.loads(auto.output)
    lines, best = [], math.inf
    for method in ("extensive", "benders", "sddp"):
        limit = f"{max(2.0, 2 * auto.seconds):.1f}"
        try:
            run = run_product(workload, repeats, *files, "--method", method, "--time-limit", limit)
        except RuntimeError as failure:
            if "does not apply" not in str(failure) and "limit" not in str(failure):
                raise
            lines.append(f"{method} refused")
            continue
        result = json.loads(run.output)
        finished = result["status"] == chosen["status"] and not any("time limit" in w for w in result["warnings"])
        best = min(best, run.seconds) if finished else best
        lines.append(f"{method} {run.seconds:.2f} s" + ("" if finished else " unfinished"))
    ratio = auto.seconds / best
    print(
        f"{name}: auto ({chosen['method']}) {auto.seconds:.2f} s; {', '.join(lines)}; "
        f"ratio {ratio:.2f} (target: {AUTO_TARGET}, {verdict(ratio <= AUTO_TARGET)})",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.decomposition", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(TABLE)} (default: all)")
    parser.add_argument("--auto", action="store_true", help="compare auto with each explicit method")
    parser.add_argument("--smps", nargs=3, type=Path, metavar=("CORE", "TIME", "STOCH"), help="as --auto, on these")
    parser.add_argument("--sample", help="with --smps, the number of scenarios to draw")
    parser.add_argument("--repeats", type=int, default=3, help="runs of the product, of which the median counts")
    asked = parser.parse_args()
    if unknown := [name for name in asked.names if name not in TABLE]:
        parser.error(f"there is no workload '{unknown[0]}'")
    if asked.smps:
        files = ["--smps", *(str(path.resolve()) for path in asked.smps)]
        files += ["--sample", asked.sample] if asked.sample else []
        against_methods(asked.smps[0].stem, Workload("", 0, 0), asked.repeats, files)
    elif asked.auto:
        for name in asked.names or TABLE:
            against_methods(name, TABLE[name], asked.repeats)
    elif wrong := [name for name in asked.names or TABLE if not against_rival(name, asked.repeats)]:
        sys.exit(f"the answers disagree on {', '.join(wrong)}")


if __name__ == "__main__":
    main()
