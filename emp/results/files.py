"""Write a file whole or not at all."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from emp.errors import EmpError


def require_folder_of(path: Path) -> None:
    if not path.parent.is_dir():
        raise EmpError(f"cannot write '{path}': there is no folder '{path.parent}'", hint="create it first")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft to write, which takes the place of `path` only if nothing is raised."""
    require_folder_of(path)
    try:
        real = path.resolve()  # a link stays a link
        with tempfile.TemporaryDirectory(prefix=".emp-", dir=real.parent) as folder:
            draft = Path(folder, path.name)
            yield draft
            if real.is_file():
                shutil.copymode(real, draft)
            draft.replace(real)
    except OSError as error:
        raise EmpError(f"cannot write '{path}': {error.strerror or error}") from None
