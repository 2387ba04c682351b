"""Everything that defines a model and its training, in one flat record.

The commands' flags, the workdir's settings file and `train`'s keywords are all made from it. The
settings of the backbones and the methods are declared in their classes, and gathered here.
A new field needs a default that keeps stored workdirs meaning what they did.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ecc_jax import channels, plugins
from ecc_jax.channels import axes
from ecc_jax.codes import forms
from ecc_jax.errors import InputError, check_choice
from ecc_jax.methods.building import method_class
from ecc_jax.methods.plugin_record import TABLES
from ecc_jax.networks.network import backbone_class
from ecc_jax.plugins import Own, Part, fields
from ecc_jax.plugins.fields import Traced, setting

PARTS = ("method", "backbone", "parity_form", "optimizer")
_OPTIMIZERS = ("adam", "soap")
_MOST = 2**32 - 1

Hyperparameters: TypeAlias = dict[str, Any]
"""The traced settings by name, as scalar arrays."""


def _with_the_parts_settings(cls: Any) -> Any:
    """Adds the fields that the built-in parts declare, and notes which of them read each."""
    names = list(cls.__annotations__)
    gathered = {name: cls.__annotations__[name] for name in names[: names.index("steps")]}
    for kind, table in TABLES.items():
        for part in table.values():
            for name, field in fields.declared(part).items():
                readers = [each for each in table if name in fields.declared(table[each])]
                only = {"only": tuple(readers)} if len(readers) < len(table) else {}
                metadata = {**field.metadata, "of": kind, **only}
                setattr(cls, name, dataclasses.field(default=field.default, metadata=metadata))
                gathered[name] = field.type
    cls.__annotations__ = gathered | cls.__annotations__
    return cls


@dataclasses.dataclass(frozen=True, kw_only=True)
@_with_the_parts_settings
class Settings:
    """A model and how it is trained. docs/api.md lists every field."""

    method: str = setting("direct", "Training method and its decoder.")
    backbone: str = setting("crossmpt", "Network architecture.")
    channel: str = setting("awgn", "Channel of the training data.", choices=channels.NAMES)
    modulation: str = setting("bpsk", "Its modulation.", choices=tuple(channels.MODULATIONS))
    parity_form: str = setting(
        "native",
        "Form of H. auto reduces BCH and polar codes, aecct does so for polar ones only up to "
        "n = 64, and light finds light checks only where H is dense.",
        choices=(*forms.NAMES, "auto", "aecct"),
    )
    num_checks: int = setting(
        0, "Rows of H; those past its rank are redundant.", least=0, only=forms.SIZED
    )
    own_settings: tuple[tuple[str, Any], ...] = ()
    """The names and values of those that a user's subclasses add. Each is an attribute too."""

    steps: int = setting(10_000, "Optimiser steps.", least=1, below=2**31, traced=True)
    minutes: float = setting(
        0.0,
        "In place of steps: times a few, and takes as many as end within this time.",
        least=0,
        below=10**6,
    )
    batch_size: int = setting(
        128,
        "Frames a step of each code, in all; 0 is SB-ECC's 256 up to n = 64 and 128 above.",
        least=0,
        below=2**24,
    )
    data: str = setting(
        "", "An .npz or .mat with frames y and their error patterns e, in place of fresh frames."
    )
    augment: bool = setting(False, "Permute each of those by a random automorphism of the code.")
    skip_codewords: bool = setting(False, "Train only on frames that fail a check.")
    hardest_of: int = setting(
        1, "Draw each fresh frame's noise so often, and train on the worst.", least=1, below=257
    )
    optimizer: str = setting(
        "adam",
        "Adam; SOAP; your own Optax transformation, or a function from our schedule to one.",
        choices=_OPTIMIZERS,
    )
    learning_rate: float = setting(1e-3, "The peak learning rate.", least=1e-30, traced=True)
    final_learning_rate: float = setting(1e-6, "Where the cosine decay ends.", least=0, traced=True)
    warmup_steps: int = setting(
        0, "Steps of linear warm-up, a tenth of the run at most.", least=0, traced=True
    )
    adam_beta2: float = setting(
        0.999, "Decay of the second moments.", least=0, below=1, traced=True, only=_OPTIMIZERS
    )
    weight_decay: float = setting(
        0.0,
        "Decoupled weight decay, as in AdamW; 0 leaves an optimiser of your own its default.",
        least=0,
        traced="switch",
    )
    gradient_clip: float = setting(
        0.0, "Largest gradient norm; 0 does not clip.", least=0, traced="switch"
    )
    ema_decay: float = setting(
        0.0,
        "Decode with this moving average of the weights; 0 keeps none.",
        least=0,
        below=1,
        traced="switch",
    )
    seed: int = setting(0, "Seed of the weights and the data.", least=0, below=2**32, traced=True)
    compute_dtype: str = setting(
        "float32",
        "Precision of the network's matmuls, and on a GPU of its activations.",
        choices=("float32", "bfloat16"),
    )
    keep_best: bool = setting(False, "End with the weights of the least validation BER.")

    validate_every: int = setting(
        0, "Steps between measurements of BER and FER; 0 makes none.", least=0, free=True
    )
    validation_frames: int = setting(
        2000, "The frames of each, which are always the same.", least=1, below=2**31, free=True
    )
    validation_ebn0: float = setting(
        4.0,
        "Their Eb/N0 in dB. With train_probability, its first value is used instead.",
        least=-100,
        below=100,
        free=True,
    )
    checkpoint_every: int = setting(1000, "Steps between checkpoints.", least=1, free=True)
    log_every: int = setting(100, "Steps between rows of metrics.", least=1, free=True)
    micro_batch: int = setting(
        0,
        "Most frames a device takes at once, accumulating gradients; 0 picks.",
        least=0,
        free=True,
    )
    rematerialize: bool = setting(
        False, "Recompute each block in the backward pass, to save memory.", free=True
    )

    if TYPE_CHECKING:  # A type checker cannot see the fields that are gathered from the parts.

        def __init__(self, **values: Any) -> None: ...

    def __post_init__(self) -> None:
        for name, field in FIELDS.items():
            value = getattr(self, name)
            if not (name in Own._fields and plugins.is_reference(value)):
                object.__setattr__(self, name, fields.checked(field, value))
        object.__setattr__(self, "own_settings", _plain_pairs(self.own_settings))
        check_applicable(vars(self))
        if not self.train_ebn0 or max(map(abs, self.train_ebn0)) > 100:
            raise InputError("train_ebn0 needs at least one value, all within 100 dB of 0")
        if self.train_probability:
            row = channels.CHANNELS.get(self.channel, channels.AWGN._replace(name=self.channel))
            axes.chosen(row, 1, probability=self.train_probability)
            axes.checked_levels(self.train_probability, axes.PROBABILITY, row)
        if self.augment and not self.data:
            raise InputError("augment needs data, since fresh frames gain nothing by a permutation")
        if self.hardest_of > 1 and self.data:
            raise InputError("hardest_of draws fresh noise, so with data it must be 1")
        if self.keep_best and not self.validate_every:
            raise InputError("keep_best needs a validate_every above 0")
        if self.validate_every and self.channel == "bec" and not self.train_probability:
            raise InputError("validation on the bec needs a train_probability to measure at")

    def __getattr__(self, name: str) -> Any:
        own = dict(vars(self).get("own_settings", ()))
        return own[name] if name in own else object.__getattribute__(self, name)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """Like the constructor, with a clear error for an unknown name."""
        for name in values.keys() - {"own_settings"}:
            check_choice("setting", name, FIELDS)
        return cls(**values)

    def keywords(self) -> dict[str, Any]:
        """Every setting by its name, with a subclass's own among the others."""
        return {name: getattr(self, name) for name in FIELDS} | dict(self.own_settings)

    def changed(self, **changes: Any) -> "Settings":
        """These settings, with some others."""
        return dataclasses.replace(self, **changes)

    def applicable(self, own: Own = Own()) -> dict[str, Any]:  # noqa: B008
        """The settings that its parts read. It can tell for a user's only if it is given them."""
        unused = inapplicable(vars(self) | {part.kind: part for part in own if part})
        return {name: value for name, value in self.keywords().items() if name not in unused}

    def hyperparameters(self) -> Hyperparameters:
        """The traced settings, as the training step takes them."""
        values = {name: getattr(self, name) for name in _TRACED}
        return {
            name: np.uint32(min(value, _MOST)) if isinstance(value, int) else np.float32(value)
            for name, value in values.items()
        }

    def shape(self, *, of_decoder: bool = False) -> "Settings":
        """What runs that share a compiled program have in common.

        A traced setting then raises if it is read. A decoder keeps those of its method.
        """
        alike: dict[str, Any] = {"checkpoint_every": 1, "log_every": 1, "keep_best": False}
        alike["minutes"] = 0
        alike |= {name: FIELDS[name].default for name in _OF_VALIDATION}
        for name, field in _TRACED.items():
            if not (of_decoder and "of" in field.metadata):
                is_switch = field.metadata["traced"] == "switch"
                alike[name] = Traced(name, bool(getattr(self, name)) if is_switch else None)
        return self.changed(**alike)

    def summary(self) -> dict[str, Any]:
        """The seed, and what makes this another run than the default one, as JSON holds them."""
        values = self.keywords()
        chosen = {name: values[name] for name in ("seed", *self.differences(Settings()))}
        return {name: list(it) if isinstance(it, tuple) else it for name, it in chosen.items()}

    def differences(self, other: "Settings") -> list[str]:
        """The names of the settings that make `other` a different run."""
        ours, theirs = self.keywords(), other.keywords()
        free = _FREE - set(_OF_VALIDATION if self.keep_best else ())
        return [
            name
            for name in ours | theirs
            if name not in free and ours.get(name) != theirs.get(name)
        ]


FIELDS = {field.name: field for field in dataclasses.fields(Settings) if field.metadata}
DEFAULTS = {name: field.default for name, field in FIELDS.items()}
_TRACED = {name: field for name, field in FIELDS.items() if field.metadata.get("traced")}
_FREE = {name for name, field in FIELDS.items() if field.metadata.get("free")}
_OF_VALIDATION = "validate_every", "validation_frames", "validation_ebn0"
OF_THE_NETWORK = frozenset(list(FIELDS)[: list(FIELDS).index("steps")]).difference(
    ["channel", "modulation", "train_ebn0", "train_probability", "frame_loss"]
)
"""The settings that say what is trained, as against how and on what."""


def classes_of(values: Mapping[str, Any]) -> dict[str, Any]:
    """The class of the backbone and of the method, but for one that is only a `module:name`."""
    return {
        kind: find(value, value if isinstance(value, Part) else None)
        for kind, find in (("backbone", backbone_class), ("method", method_class))
        if isinstance(value := values.get(kind, DEFAULTS[kind]), Part) or value in TABLES[kind]
    }


def inapplicable(values: Mapping[str, Any]) -> list[str]:
    """The names of the settings that only other parts than the chosen ones read."""
    declared = {kind: fields.declared(part) for kind, part in classes_of(values).items()}
    chosen = [values.get(name, DEFAULTS[name]) for name in PARTS]

    def applies(name: str, rules: Mapping[str, Any]) -> bool:
        if "of" in rules:
            return name in declared.get(rules["of"], [name])
        return any(each in chosen for each in rules.get("only", chosen))

    return [name for name, field in FIELDS.items() if not applies(name, field.metadata)]


def check_applicable(values: Mapping[str, Any]) -> None:
    """Refuses a setting that was changed, and that none of the chosen parts would read."""
    for name in inapplicable(values):
        if values[name] != DEFAULTS[name] and not isinstance(values[name], Traced):
            raise InputError(f"{name} applies only to {', '.join(FIELDS[name].metadata['only'])}")


def _plain_pairs(given: Any) -> tuple[tuple[str, Any], ...]:
    """Hashable pairs in order, from a dict or from pairs as a JSON file holds them."""
    pairs = [(name, tuple(it) if isinstance(it, list) else it) for name, it in dict(given).items()]
    hash(tuple(pairs))
    return tuple(sorted(pairs))


ANY_HYPERPARAMETERS = Settings().hyperparameters()
"""For tracing, which needs only their types."""
