"""`RunConfig`: what flags, presets, keywords and declarations all become."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from ecc_jax import storage
from ecc_jax.codes import Code

Codes: TypeAlias = Code | storage.PathLike | Sequence[Code | storage.PathLike]
"""One code, or a list of those that one set of weights trains on."""


@dataclasses.dataclass(frozen=True)
class RunConfig:
    """One run as it was asked for. `training.plan` resolves it, and `runner.expand` varies it."""

    code: Codes | None = None
    preset: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """What flagfiles say: a `code`, settings and decoder options. All below wins over it."""
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Fields of `Settings`, and those that the user's subclasses add."""
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Of the decoder."""
    workdir: storage.Location | None = None
    start_from: Any = None
    """A model, a decoder that holds one, a workdir, or `pretrained[:NAME]`."""
    held_out: Sequence[Code | storage.PathLike] = ()
    accept_changes: bool = False
    sweep: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """The keywords of the sweep that follows."""
    preset_points: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """A flagfile's points, for a sweep that names none, on a channel that has them."""
    decoder: str | None = None
    """A classical decoder's name or a user's `module:name`, in place of a network to train."""

    def changed(self, **changes: Any) -> "RunConfig":
        """This run, but for some fields."""
        return dataclasses.replace(self, **changes)
