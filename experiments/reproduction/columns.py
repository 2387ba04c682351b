"""A paper's main table as `ecc-jax table` takes it, read from that table's declaration."""

import functools
from typing import Any, NamedTuple

from ecc_jax.recipes import presets
from ecc_jax.settings import DEFAULTS
from experiments.reproduction import declarations
from experiments.reproduction.declarations import Arm, Experiment

SIZE_FLAGS = "num_layers", "width"


class Column(NamedTuple):
    """A decoder of a paper's table."""

    arm: Arm
    after: str | None = None
    """The column whose weights it starts from."""

    @property
    def is_resized(self) -> bool:
        """Whether it is a transformer of another size than its preset's."""
        return self.arm.preset != "paper_arbp" and _resizes(self.arm)


@functools.cache
def main_table(paper: str) -> Experiment:
    """At the paper's own size."""
    first = next(name for name in declarations.names() if name.startswith(f"{paper}/"))
    return declarations.read(first, "paper")


def of_paper(paper: str) -> dict[str, Column]:
    """Its columns, by the names of their folders."""
    found = {}
    for arm in main_table(paper).arms:
        first = None
        if arm.after is not None:
            earlier = arm._replace(settings=arm.settings | arm.after, after=None)
            found[first := _name(earlier)] = Column(earlier)
        found[_name(arm)] = Column(arm, first)
    return found


def named() -> dict[str, Column]:
    """The columns that are no preset, and so have a meaning in any table."""
    every = {name: it for paper in declarations.PAPERS for name, it in of_paper(paper).items()}
    return {name: it for name, it in every.items() if it.arm.preset not in (None, name)}


def _name(arm: Arm) -> str:
    """Workdirs have these names, so they never change."""
    if arm.preset is None:
        return f"{arm.classical}{arm.options.get('iterations', '')}".removesuffix("50")
    layers, width = (arm.settings.get(name, _usual(arm, name)) for name in SIZE_FLAGS)
    size = f"_{layers}" if arm.preset == "paper_arbp" else f"_n{layers}_d{width}"
    return arm.preset + size * _resizes(arm) + "_ternary" * arm.settings.get("ternary", False)


def _resizes(arm: Arm) -> bool:
    return any(arm.settings[name] != _usual(arm, name) for name in arm.settings.keys() & SIZE_FLAGS)


def _usual(arm: Arm, name: str) -> Any:
    return (DEFAULTS | presets.read(str(arm.preset)))[name]
