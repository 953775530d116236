"""The manual's examples run, and print what it says they print. Its links lead to files and headings.

Each page runs top to bottom in a scratch folder that has a copy of examples/ and emp_info_samples/.
- A block after a line that ends with a file's name in backticks and a colon is written to that file.
- Any other `python` block is run, sharing variables with the others. A `text` block straight after is its output.
- In a `console` block, each line after `$ ` is run by the shell, and the lines under it must be among its output, in
  order. `...` stands for anything.
- Other blocks (`sh`, `text`) are not run.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"(?:`(?P<file>[\w./-]+\.\w+)`:\n+)?^```(?P<kind>\w*)\n(?P<body>.*?)^```\n", re.DOTALL | re.MULTILINE
)


def assert_shows(output, expected):
    rest = " ".join(output.split())
    for part in (" ".join(piece.split()) for line in expected.splitlines() for piece in line.split("...")):
        assert part in rest, f"{part!r} is not where expected in:\n{output}"
        rest = rest[rest.index(part) + len(part) :]


def run_console(body):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for command, expected in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", body, re.MULTILINE):
        done = subprocess.run(
            command,
            shell=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            env=os.environ | {"PATH": path},
            timeout=300,
            check=False,
        )
        assert done.returncode == 0 or expected.strip(), done.stdout
        assert "internal error" not in done.stdout
        assert_shows(done.stdout, expected)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """Those that GitHub gives the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"{path}#{anchor}".rstrip("#")


def test_links():
    pages = [*PAGES, *ROOT.glob("examples/*/README.md")]
    assert [f"{page.relative_to(ROOT)}: {link}" for page in pages for link in broken_links(page)] == []


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `M`, at last\n[a](#the-m-at-last) [b](#m) [c](page.md#n) [d](gone.md)\n", encoding="utf-8")
    assert list(broken_links(page)) == ["#m", "page.md#n", "gone.md"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for folder in ("examples", "emp_info_samples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    namespace, printed, end = {"__name__": "manual"}, None, 0
    for block in BLOCK.finditer(text):
        output, printed = printed, None
        if block["file"] and Path(block["file"]).parts[0] in ("examples", "emp_info_samples"):
            assert block["body"] in Path(block["file"]).read_text(encoding="utf-8")
        elif block["file"]:
            Path(block["file"]).write_text(block["body"], encoding="utf-8")
        elif block["kind"] == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(block["body"], namespace)
        elif block["kind"] == "console":
            run_console(block["body"])
        elif output is not None and not text[end : block.start()].strip():
            assert_shows(output.getvalue(), block["body"])
        end = block.end()
