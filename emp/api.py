"""The functions that scripts call. Each takes a model or its file, annotations or their file, and options by name."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from emp.cluster.session import on_cluster
from emp.errors import EmpError, remark_texts
from emp.options import Options
from emp.preparation import prepared, private_copy
from emp.problem import Problem
from emp.reformulation import Reformulation, reformulate_in_place
from emp.results.explanation import explanation
from emp.results.result import Result
from emp.solvers.clock import Clock
from emp.solving import planned
from emp.studies.running import diagnosed, finished, full_result

if TYPE_CHECKING:
    import pandas as pd


def solve(model: Any, info: Any = None, **options: Any) -> Result:
    """Solve and certify. The model is left as it was; `Result.load` writes the answer into it."""
    with _run(model, info, Options.of(options)) as (problem, chosen, clock):
        return full_result(problem, chosen, clock)


def evaluate(model: Any, info: Any, decision: Result | Mapping[str, float], **options: Any) -> Result:
    """What a stage-1 decision, given as a Result or by name, achieves on the scenarios of `info`.

    `sample=` and `seed=` draw fresh ones. If only a chance constraint or a limit on a risk measure is missed, the
    status is `infeasible`, and the objective and the levels achieved are given all the same.
    """
    from emp.studies.evaluation import evaluated

    given = Options.of(options)
    if given.measures or given.confidence:
        name = "measures" if given.measures else "confidence"
        raise EmpError(f"the option '{name}' is about the optimum, not a given decision", hint="pass it to emp.solve")
    with _run(model, info, given) as (problem, chosen, clock):
        result = diagnosed(evaluated(problem, decision, chosen, clock), chosen, clock)
        result._is_evaluation = True
        return finished(result, chosen, clock)


def sweep(
    model: Any,
    info: Any = None,
    grid: Any = None,
    *,
    columns: Callable[[Result], Mapping[str, Any]] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Solve at each point of a grid, and return a row for each. A point that fails has the status `error`.

    `grid` is a dictionary of lists by Param name, for all combinations, or a list of dictionaries or a DataFrame, for
    given points. `info` may be a dictionary of annotations by label. `columns` makes more columns from each Result.
    """
    from emp.studies.grid import settings_of
    from emp.studies.sweeps import Sweep

    if columns is not None and not callable(columns):
        hint = 'write, for example: columns=lambda result: {"most sold": result.frame("sales")["value"].max()}'
        raise EmpError(f"columns must be a function of a Result, not {type(columns).__name__}", hint=hint)
    settings = settings_of(info, grid)
    with on_cluster(Options.of(options)) as chosen:
        return Sweep(model, settings, columns, chosen).run()


@contextmanager
def _run(model: Any, info: Any, options: Options) -> Iterator[tuple[Problem, Options, Clock]]:
    clock = Clock(options.time_limit)
    with on_cluster(options) as chosen, ExitStack() as stack:
        with clock.phase("load"):
            problem = stack.enter_context(prepared(model, info, chosen))
        yield problem, chosen, clock


def explain(model: Any, info: Any = None, **options: Any) -> str:
    """The plan: what each statement becomes, the stages, the sizes, and the method and solver with the reasons."""
    return explained(model, info, Options.of(options))[0]


def explained(model: Any, info: Any, options: Options) -> tuple[str, list[str]]:
    with prepared(model, info, options) as problem:
        core, plan = planned(problem, options)
        return explanation(problem, core, plan), [*problem.warnings, *remark_texts(core.warnings)]


def reformulate(model: Any, info: Any = None, **options: Any) -> Reformulation:
    """The rewritten problem as a plain Pyomo model, for any solver. The model is left as it was."""
    chosen = Options.of(options)
    with prepared(private_copy(model, chosen), info, chosen) as problem:
        return reformulate_in_place(problem)
