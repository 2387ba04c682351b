"""Imports point one way."""

import ast
import graphlib
import re

from tests.helpers import ROOT


def test_the_top_of_the_package_is_small_and_no_import_goes_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for folder in ("ecc_jax", "experiments")
        for path in (ROOT / folder).rglob("*.py")
    }
    assert len([*(ROOT / "ecc_jax").glob("[a-z]*.py")]) <= 10

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text())):
            for each in node.names if isinstance(node, ast.ImportFrom) else ():
                whole = f"{node.module}.{each.name}"
                yield whole if whole in paths else node.module

    graph = {name: {*imported(path)} & paths.keys() - {name} for name, path in paths.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_each_package_imports_only_those_that_the_build_notes_list_before_it():
    table = re.findall(r"(?m)^\| (`\w+/`.*?) \|", (ROOT / "BUILD_NOTES.md").read_text())
    order = re.findall(r"\w+", " ".join(table))
    assert sorted(order) == sorted(path.parent.name for path in ROOT.glob("ecc_jax/*/__init__.py"))
    for place, package in enumerate(order):
        for path in (ROOT / "ecc_jax" / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                for each in node.names if isinstance(node, ast.ImportFrom) else ():
                    first, second, *_ = f"{node.module}.{each.name}".split(".")
                    assert first != "experiments", path
                    assert first != "ecc_jax" or second not in order[place + 1 :], (path, second)
