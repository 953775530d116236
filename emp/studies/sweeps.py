"""Solve at each point of a grid, into one table."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from emp.cluster.session import ClusterError, Job, for_workers
from emp.errors import EmpError, refusals_as_errors, warning_text
from emp.options import Options
from emp.preparation import prepared
from emp.problem import Problem
from emp.results.result import Result
from emp.results.summary import MEASURE_NAMES
from emp.rewriting import rewrite
from emp.solvers.choice import choose
from emp.solvers.clock import Clock
from emp.studies.grid import Setting
from emp.studies.running import full_result

if TYPE_CHECKING:
    import pandas as pd

Columns: TypeAlias = Callable[[Result], Mapping[str, Any]] | None
_INTERVAL = {"lower": "confidence_lower", "upper": "confidence_upper"}
_OURS = {
    "info",
    "status",
    "objective",
    "bound",
    "error",
    "warnings",
    "seconds",
    "diagnosis",
    *MEASURE_NAMES,
    *_INTERVAL.values(),
}


@dataclass
class _Row:
    status: str = "error"
    objective: float | None = None
    bound: float | None = None
    error: str | None = None
    seconds: float = math.nan
    values: dict[str, Any] = field(default_factory=dict)
    added: dict[str, Any] = field(default_factory=dict)  # by `columns`
    findings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    was_interrupted: bool = False
    cause: EmpError | None = None


class Sweep:
    def __init__(self, model: Any, settings: list[Setting], columns: Columns, options: Options) -> None:
        self.model, self.settings, self.columns, self.options = model, settings, columns, options
        self.rows: dict[int, _Row] = {}

    def run(self) -> pd.DataFrame:
        for name in {name for setting in self.settings for name in setting.values} & self.options.set.keys():
            raise EmpError(f"'{name}' is both in the grid and in set", hint="leave it out of one")
        if self.options.scheduler is not None:
            self.options.scheduler.start()
        self._require_sense()
        left = _Row("unsolved", error="interrupted")
        try:
            self._solve_here() if self.options.scheduler is None else self._solve_on_cluster()
        except KeyboardInterrupt:
            pass
        except ClusterError as error:
            if not self.rows:
                raise
            left = _failed(error)
        rows = [self.rows.get(k, left) for k in range(len(self.settings))]
        if rows[0].cause is not None and all(row.error == rows[0].error for row in rows):
            raise rows[0].cause
        return self._table(rows)

    def _prepared(self, setting: Setting) -> AbstractContextManager[Problem]:
        return prepared(self.model, setting.info, replace(self.options, set={**self.options.set, **setting.values}))

    def _require_sense(self) -> None:
        """Raise now what is wrong at every point, or at every point that uses some name."""
        groups: dict[frozenset[str], list[Setting]] = {}
        for setting in self.settings:
            groups.setdefault(frozenset(setting.values), []).append(setting)
        errors = [self._error_of_all(group) for group in groups.values()]
        for error in errors:
            if error is not None and (all(errors) or _is_misspelling(error)):
                raise error

    def _error_of_all(self, settings: list[Setting]) -> EmpError | None:
        errors: list[EmpError] = []
        hopeless: set[int] = set()
        for setting in (setting for setting in settings if id(setting.info) not in hopeless):
            try:
                with self._prepared(setting) as problem:
                    choose(problem, rewrite(problem), self.options)
                return None
            except EmpError as error:
                errors.append(error)
                hopeless |= {id(setting.info)} if _is_misspelling(error) else set()
            except Exception:
                return None
        return errors[0]

    def _record(self, k: int, row: _Row) -> None:
        self.rows[k] = row
        if self.options.progress:
            self.options.progress(f"sweep: {k + 1} of {len(self.settings)} ({self.settings[k]}): {row.status}")
        if row.was_interrupted:
            raise KeyboardInterrupt

    def _solve_here(self) -> None:
        for k, setting in enumerate(self.settings):
            start = time.perf_counter()
            try:
                with self._prepared(setting) as problem:
                    row = _solved(problem, replace(self.options, progress=None), self.columns)
            except Exception as error:
                row = _failed(error)
            self._record(k, replace(row, seconds=time.perf_counter() - start))

    def _solve_on_cluster(self) -> None:
        sent: list[int] = []
        with closing(self.options.scheduler.map(self._jobs(sent), Clock())) as rows:
            for place, row in enumerate(rows):
                self._record(sent[place], _failed(row) if isinstance(row, Exception) else row)

    def _jobs(self, sent: list[int]) -> Iterator[Job]:
        """Each point is loaded here, where the files are."""
        from emp.cluster.parcels import Parcel, Unsendable

        options = for_workers(self.options)
        for k, setting in enumerate(self.settings):
            try:
                with self._prepared(setting) as problem:
                    try:
                        parcel = Parcel.of((problem, options, self.columns), problem)
                    except Unsendable as reason:
                        row = _solved(problem, options, self.columns)
                        row.warnings.append(warning_text(f"this ran here, as it cannot be sent to workers: {reason}"))
                        self._record(k, row)
                        continue
            except Exception as error:
                self._record(k, _failed(error))
                continue
            sent.append(k)
            yield Job(_solved_on_worker, parcel)

    def _table(self, rows: list[_Row]) -> pd.DataFrame:
        import pandas as pd

        settings = [
            ({} if setting.variant is None else {"info": setting.variant}) | _apart(setting.values)
            for setting in self.settings
        ]
        outcomes = [{key: getattr(row, key) for key in ("status", "objective", "bound", "seconds")} for row in rows]
        findings = [row.findings for row in rows]
        remarks = [{"error": row.error, "warnings": "\n".join(row.warnings) or None} for row in rows]
        taken = {name for setting in settings for name in setting} | {name for found in findings for name in found}
        added = [
            {f"columns.{name}" if name in taken else name: cell for name, cell in _apart(row.added).items()}
            for row in rows
        ]
        values = [_apart(row.values) | own for row, own in zip(rows, added, strict=True)]
        parts = [settings, outcomes, values, findings, remarks]
        table = pd.concat([pd.DataFrame(part, index=range(len(rows))) for part in parts], axis=1)
        return table.astype({"objective": float, "bound": float})


def _apart(named: Mapping[str, Any]) -> dict[str, Any]:
    return {f"model.{name}" if name in _OURS else name: value for name, value in named.items()}


def _is_misspelling(error: EmpError) -> bool:
    return any("has no component" in diagnostic.message for diagnostic in error.diagnostics)


def _failed(error: Exception) -> _Row:
    if isinstance(error, EmpError):
        return _Row(error=str(error), cause=EmpError.of(error.diagnostics))  # a copy, which holds on to no model
    return _Row(error=f"{type(error).__name__}: {error}")


def _solved_on_worker(contents: tuple[Problem, Options, Columns], _: Clock) -> _Row:
    with refusals_as_errors():
        return _solved(*contents)


def _solved(problem: Problem, options: Options, columns: Columns) -> _Row:
    clock = Clock(options.time_limit)
    result = full_result(problem, options, clock)
    row = _Row(result.status, result.objective, result.bound, None, clock.elapsed, dict(result.values))
    row.warnings, row.was_interrupted = result.warnings, clock.interrupted
    row.findings = {f"chance {entry['name']}": entry["achieved"] for entry in result.chance}
    row.findings |= {key: math.nan if value is None else value for key, value in (result.measures or {}).items()}
    if options.confidence or result.confidence:
        row.findings |= {column: (result.confidence or {}).get(end, math.nan) for end, column in _INTERVAL.items()}
    if result.diagnosis:
        row.findings["diagnosis"] = result.diagnosis["text"]
    if columns is not None and (result.values or result.objective is not None):
        try:
            row.added = dict(columns(result))
        except Exception as error:
            row.error = f"in columns: {_failed(error).error}"
    return row
