"""Write a linear recourse problem as SMPS files."""

from __future__ import annotations

import os
import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from emp.binding.agents.game import AGENT_KEYWORDS
from emp.errors import EmpError, listed, remark_texts, warning_text
from emp.inputs.smps.layout import layout_of
from emp.inputs.smps.outcomes import take_outcomes
from emp.inputs.smps.printing import core_lines, stoch_lines, time_lines
from emp.inputs.smps.reader import SmpsProblem
from emp.inputs.smps.spelling import settle_names
from emp.options import Options
from emp.preparation import prepared
from emp.problem import Problem
from emp.results.files import replacing
from emp.rewriting import rewrite
from reformulations.core import Core, Formulation
from reformulations.stochastic.folding import fold_expectations
from reformulations.stochastic.linear_program import compile_core

_INSTEAD = "write the deterministic equivalent instead, with --write FILE"


def write_smps(model: Any, info: Any, prefix: str | os.PathLike[str], **options: Any) -> list[Path]:
    """Write PREFIX.cor, PREFIX.tim and PREFIX.sto, and return their paths. Warnings go through `warnings.warn`."""
    paths, remarks = written_smps(model, info, prefix, Options.of(options))
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return paths


def written_smps(
    model: Any, info: Any, prefix: str | os.PathLike[str], options: Options
) -> tuple[list[Path], list[str]]:
    paths = _targets(prefix, model)
    name = re.sub(r"\W", "_", paths[0].stem, flags=re.ASCII)[:40]
    with prepared(model, info, options) as problem, ExitStack() as drafts:
        core = _recourse_core(problem)
        layout = layout_of(core, compile_core(core), problem.name_of)
        parts = take_outcomes(layout, core.tree)
        settle_names(layout, parts)
        contents = core_lines(layout, name), time_lines(layout, name), stoch_lines(parts, name)
        for path, lines in zip(paths, contents, strict=True):
            with drafts.enter_context(replacing(path)).open("w", encoding="utf-8", newline="\n") as draft:
                draft.writelines(lines)
    remarks = [*problem.warnings, *remark_texts(core.warnings)]
    if parts.blocks and parts.scenarios:
        remarks.append(warning_text(f"'{paths[2]}' has both BLOCKS and SCENARIOS, which other readers may not take"))
    return paths, remarks


def _targets(prefix: str | os.PathLike[str], model: Any) -> list[Path]:
    if not isinstance(prefix, str | os.PathLike):
        raise EmpError(f"the prefix of the SMPS files must be a path, not {type(prefix).__name__}")
    stem = os.fspath(prefix)
    if os.path.basename(stem) in ("", ".", "..") or "\0" in stem:
        raise EmpError(f"the prefix {stem!r} does not end with a name", hint="out/plan gives out/plan.cor and so on")
    paths = [Path(f"{stem}.{ending}") for ending in ("cor", "tim", "sto")]
    for path in paths:
        if os.path.isdir(path):
            raise EmpError(f"cannot write '{path}': it is a folder", hint="choose another prefix")
        if isinstance(model, SmpsProblem) and Path(os.path.realpath(path)) in model.paths:
            raise EmpError(f"'{path}' is one of the files that were read", hint="choose another prefix")
    return paths


def _recourse_core(problem: Problem) -> Core:
    if problem.has_agents:
        keyword = next(statement.span for statement in problem.statements if statement.keyword in AGENT_KEYWORDS)
        reason = f"SMPS holds one optimisation problem, and '{keyword.text}' makes this one a problem of agents"
        raise EmpError(reason, keyword, _INSTEAD)
    core = rewrite(problem, Formulation(unchecked=True))
    if (nonlinear := next(core.nonlinear_parts(), None)) is not None:
        what = nonlinear if nonlinear == "the objective" else f"'{nonlinear}'"
        raise EmpError(f"SMPS holds only linear problems, and {what} is not linear", hint=_INSTEAD)
    fold_expectations(core)
    if core.expectations:
        means = listed(dict.fromkeys(core.columns[id(mean.var)].name for mean in core.expectations), 3)
        reason = "SMPS cannot hold a constraint across scenarios, such as a chance constraint or a limit on a measure"
        raise EmpError(f"{reason}; here it is on the {means}", hint=_INSTEAD)
    if core.ordered_sets:
        source = core.ordered_sets[0].source
        reason = f"SMPS cannot hold special ordered sets, which are needed for '{getattr(source, 'name', source)}'"
        raise EmpError(reason, hint=f"if they stand for a big M, give its variables bounds; or {_INSTEAD}")
    return core
