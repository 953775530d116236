"""A folder of CSV files."""

from __future__ import annotations

import csv
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from emp.errors import EmpError
from emp.results.export.tables import CONTENTS, CONTENTS_COLUMNS, require_ours
from emp.results.files import replacing

_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.]+$)")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def write(self, tables: dict[str, pd.DataFrame]) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise EmpError(f"cannot make the folder '{self.path}': {error.strerror}") from None
        ours = self._earlier_tables()
        taken = [f"{name}.csv" for name in tables if name not in ours and self._file(name).exists()]
        require_ours(taken, f"'{self.path}'", "file")
        with ExitStack() as drafts:  # none takes its place until all are written
            for name, table in tables.items():
                _as_text(table).to_csv(drafts.enter_context(replacing(self._file(name))), index=False, encoding="utf-8")
        for name in ours - set(tables):
            self._file(name).unlink(missing_ok=True)

    def _file(self, name: str) -> Path:
        return self.path / f"{name}.csv"

    def _earlier_tables(self) -> set[str]:
        with (
            suppress(OSError, UnicodeError, csv.Error),
            self._file(CONTENTS).open(encoding="utf-8-sig", newline="") as file,
        ):
            rows = list(csv.reader(file))
            if rows[:1] == [CONTENTS_COLUMNS]:
                return {CONTENTS, *(row[0] for row in rows[1:] if row and re.fullmatch(r"\w+", row[0]))}
        return set()


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    risky = [
        title
        for title, column in table.items()
        if not pd.api.types.is_numeric_dtype(column) and any(guarded(cell) is not cell for cell in column.unique())
    ]
    return table.assign(**{str(title): table[title].map(guarded) for title in risky})
