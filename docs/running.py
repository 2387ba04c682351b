"""Runs the code blocks of the manual's pages, and writes what they print under them.

usage: python -m docs.running [PAGE ...]

A `bash` or `python` block runs, in a folder that holds the examples and all that the page has made
so far. A `text` block right after it shows its output. An `sh` block cannot run in a test.
Of a shell's own commands, only `cat > FILE <<EOF` is known.
"""

import contextlib
import importlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/methods/*.md")),
]
_BLOCK = re.compile(r"(?s)```(bash|python)\n(.*?)```(\n\n```text\n.*?```)?")


def commands(block: str) -> list[list[str]]:
    """The name and arguments of each `ecc-jax` command in a block."""
    block = block.replace("\\\n", " ").replace("python -m experiments.", "ecc-jax ")
    lines = [shlex.split(line, comments=True) for line in block.splitlines()]
    return [words[1:] for words in lines if words[:1] == ["ecc-jax"]]


def run(page: Path, folder: Path) -> tuple[str, dict[str, Any]]:
    """The page with fresh outputs, and the names that its Python has defined."""
    names: dict[str, Any] = {}

    def filled(block: re.Match[str]) -> str:
        printed = _printed(block[1], block[2], names).replace(f"{folder}/", "")
        output = f"\n\n```text\n{printed.rstrip()}\n```" if block[3] else ""
        return f"```{block[1]}\n{block[2]}```{output}"

    shutil.copytree(ROOT / "examples", folder, dirs_exist_ok=True)
    with contextlib.chdir(folder):
        sys.path.insert(0, str(folder))
        return _BLOCK.sub(filled, page.read_text()), names


def _printed(language: str, block: str, names: dict[str, Any]) -> str:
    """What a Python block prints, or the last of some commands."""
    with contextlib.redirect_stdout(output := io.StringIO()):
        if language == "python":
            exec(block, names)
        for name, text in re.findall(r"(?s)cat > (\S+) <<EOF\n(.*?)EOF", block):
            Path(name).write_text(text)
        for name, *arguments in commands(block) if language == "bash" else ():
            output.seek(0)
            output.truncate()
            if status := importlib.import_module(f"experiments.{name}").main(arguments):
                raise RuntimeError(f"ecc-jax {name} {shlex.join(arguments)} returned {status}")
    return output.getvalue()


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as scratch:
            path.write_text(run(path, Path(scratch))[0])
