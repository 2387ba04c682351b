"""Everything that defines a model and its training, in one flat record.

The commands' flags, the workdir's settings file and `train`'s keywords are all made from it.
A new field needs a default that keeps stored workdirs meaning what they did.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ecc_jax import channels, parts
from ecc_jax.channels import axes
from ecc_jax.errors import InputError, check_choice, check_count


def _setting(default: Any, summary: str, **rules: Any) -> Any:
    """A field with its rules: `choices`, `least`, `below`, `only` for some parts, or `free`.

    A free setting changes how the work is done but not the model, so a resumed run may alter it.
    A `traced` one reaches the training step as an argument, so runs that differ only in those
    share a program. The decoder reads it too if it `decodes`, and for a `switch`, 0 is another
    program.
    """
    return dataclasses.field(default=default, metadata={"summary": summary, **rules})


PARTS = ("method", "backbone", "parity_form", "optimizer")
SIZED_FORMS = ("sparse", "balanced")
SEARCHED_FORMS = (*SIZED_FORMS, "hidden")
PARITY_FORMS = ("native", "systematic", *SEARCHED_FORMS)
_ATTENDING = ("ecct", "crossmpt", "eccm")
_OPTIMIZERS = ("adam", "soap")
_MOST = 2**32 - 1

Numbers: TypeAlias = dict[str, Any]
"""The traced settings by name, as scalar arrays."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """A model and how it is trained. docs/api.md lists every field."""

    method: str = _setting("direct", "Training method and its decoder.")
    backbone: str = _setting("crossmpt", "Network architecture.")
    channel: str = _setting("awgn", "Channel of the training data.", choices=channels.NAMES)
    modulation: str = _setting("bpsk", "Its modulation.", choices=tuple(channels.MODULATIONS))
    parity_form: str = _setting(
        "native",
        "Form of H; auto reduces BCH and polar codes, and aecct polar ones only up to n = 64.",
        choices=(*PARITY_FORMS, "auto", "aecct"),
    )
    num_checks: int = _setting(
        0, "Rows of H; those past its rank are redundant.", least=0, only=SIZED_FORMS
    )
    num_layers: int = _setting(2, "Layers, or blocks.", least=1)
    repeats: int = _setting(
        1,
        "Passes through the same layers and weights.",
        least=1,
        below=2**10,
        only=(*_ATTENDING, "message_passing"),
    )
    width: int = _setting(32, "Features a token.", least=1)
    num_heads: int = _setting(8, "Attention heads.", least=1)
    head: str = _setting(
        "dense",
        "The papers' dense output, or a per-bit one over a channel skip, on exp(-2 |y|) as input.",
        choices=("dense", "per_bit"),
        only=_ATTENDING,
    )
    initialization: str = _setting(
        "xavier",
        "Xavier with zero biases; all bits alike, which learns faster; or an authors' program's.",
        choices=("xavier", "symmetric", "ecct_program", "sbecc_program"),
        only=(*_ATTENDING, "aecct"),
    )
    attention_dropout: float = _setting(
        0.0,
        "Share of the attention probabilities dropped in training.",
        least=0,
        below=1,
        only=(*_ATTENDING, "aecct"),
    )
    ternary: bool = _setting(
        False, "Ternary weights and 8-bit inputs in the blocks.", only=("aecct",)
    )
    stream_scale: float = _setting(
        1.0,
        "Scales the start and the steps of the weights that write tokens; 0.003 learns faster.",
        least=1e-6,
        only=("ecct",),
    )
    gain_pace: float = _setting(
        1.0,
        "How many times as fast as the other weights the gains on the edges learn.",
        least=1e-6,
        only=("hyper_bp", "arbp"),
    )
    schedule: str = _setting(
        "flooding",
        "Whether an iteration updates all checks at once, or layer after layer.",
        choices=("flooding", "layered"),
        only=("message_passing",),
    )
    check_gain: float = _setting(
        1.0,
        "The factor on the checks' messages before training; a redundant graph needs a low one.",
        least=1e-3,
        only=("message_passing",),
    )
    memory_spread: float = _setting(
        0.0,
        "From the second repeat on, each bit keeps a share of its last belief that varies this "
        "widely by bit and repeat, which frees a frame that is stuck; 0 keeps none.",
        least=0,
        below=1,
        only=("message_passing",),
    )
    block_loss: str = _setting(
        "auto",
        "A loss on every block up to a frame's exit, on all, or on the last; auto is by backbone.",
        choices=("auto", "every", "all", "last"),
        only=("direct",),
    )
    frame_loss: str = _setting(
        "cross_entropy",
        "The papers' loss; or log(1 + a frame's total of it), which suits a decoder with retries.",
        choices=("cross_entropy", "compressed"),
        only=("direct",),
    )
    layout: str = _setting(
        "hybrid",
        "Kinds of block; cross is hybrid with CrossMPT's attention.",
        choices=("hybrid", "attention", "mamba", "cross"),
        only=("eccm",),
    )
    scan_checks: int = _setting(
        0, "Mamba blocks see only the first so many checks; 0 is all.", least=0, only=("eccm",)
    )
    scan_mask: str = _setting(
        "f",
        "The scan's mask: f(H) = [H I] or g(H) as in the paper's equations, or f(H) as in its "
        "prose, where a state is written and read only along the line of its check.",
        choices=("f", "g", "lines"),
        only=("eccm",),
    )

    train_ebn0: tuple[float, ...] = _setting(
        (2.0, 3.0, 4.0, 5.0, 6.0, 7.0),
        "Eb/N0 values to train on, in dB.",
        only=("direct", "your own method"),
    )
    train_probability: tuple[float, ...] = _setting(
        (),
        "On the bsc or bec, the probabilities to train on in place of those.",
        only=("direct", "your own method"),
    )
    variance_step: float = _setting(
        0.0,
        "Noise variance added a diffusion step; 0 is the paper's choice for the code.",
        least=0,
        only=("ddecc", "eccfm"),
        traced="decodes",
    )
    sigma_min: float = _setting(
        0.1, "Least training noise.", least=1e-3, only=("sbecc",), traced="decodes"
    )
    sigma_max: float = _setting(
        0.8, "Most training noise.", least=1e-3, only=("sbecc",), traced="decodes"
    )
    score_input: str = _setting(
        "signed",
        "Network input: y; |y| with the sign restored at the output; or |y| alone.",
        choices=("signed", "magnitude", "unsigned"),
        only=("sbecc",),
    )
    sigma_condition: bool = _setting(False, "Tell the network the noise level.", only=("sbecc",))
    syndrome_condition: str = _setting(
        "soft",
        "What stands in for time: the soft syndrome; or the failed checks, through DDECC's table "
        "(hard), or through the soft syndrome's layers as a share of all checks or as a count.",
        choices=("soft", "hard", "share", "count"),
        only=("eccfm",),
    )
    regularizer_weight: float = _setting(
        0.01, "Weight of the soft-syndrome loss.", least=0, only=("eccfm",), traced=True
    )
    consistency_loss: str = _setting(
        "paired",
        "Match both noise levels to the codeword, or one to the other's own or averaged network.",
        choices=("paired", "vanilla", "moving_average"),
        only=("eccfm",),
    )

    steps: int = _setting(10_000, "Optimiser steps.", least=1, below=2**31, traced=True)
    batch_size: int = _setting(
        128,
        "Frames a step, over all devices; 0 is SB-ECC's 256 up to n = 64 and 128 above.",
        least=0,
        below=2**24,
    )
    optimizer: str = _setting(
        "adam",
        "Adam; SOAP; your own Optax transformation, or a function from our schedule to one.",
        choices=_OPTIMIZERS,
    )
    learning_rate: float = _setting(1e-3, "The peak learning rate.", least=1e-30, traced=True)
    final_learning_rate: float = _setting(
        1e-6, "Where the cosine decay ends.", least=0, traced=True
    )
    warmup_steps: int = _setting(
        0, "Steps of linear warm-up, a tenth of the run at most.", least=0, traced=True
    )
    adam_beta2: float = _setting(
        0.999, "Decay of the second moments.", least=0, below=1, traced=True, only=_OPTIMIZERS
    )
    weight_decay: float = _setting(
        0.0,
        "Decoupled weight decay, as in AdamW; 0 leaves an optimiser of your own its default.",
        least=0,
        traced="switch",
    )
    gradient_clip: float = _setting(
        0.0, "Largest gradient norm; 0 does not clip.", least=0, traced="switch"
    )
    ema_decay: float = _setting(
        0.0,
        "Decode with this moving average of the weights; 0 keeps none.",
        least=0,
        below=1,
        traced="switch",
    )
    seed: int = _setting(0, "Seed of the weights and the data.", least=0, below=2**32, traced=True)
    compute_dtype: str = _setting(
        "float32", "Precision of the network's matmuls.", choices=("float32", "bfloat16")
    )
    keep_best: bool = _setting(False, "End with the weights of the least validation BER.")

    validate_every: int = _setting(
        0, "Steps between measurements of BER and FER; 0 makes none.", least=0, free=True
    )
    validation_frames: int = _setting(
        2000, "The frames of each, which are always the same.", least=1, below=2**31, free=True
    )
    validation_ebn0: float = _setting(
        4.0,
        "Their Eb/N0 in dB. With train_probability, its first value is used instead.",
        least=-100,
        below=100,
        free=True,
    )
    checkpoint_every: int = _setting(1000, "Steps between checkpoints.", least=1, free=True)
    log_every: int = _setting(100, "Steps between rows of metrics.", least=1, free=True)
    micro_batch: int = _setting(
        0,
        "Most frames a device takes at once, accumulating gradients; 0 picks.",
        least=0,
        free=True,
    )
    rematerialize: bool = _setting(
        False, "Recompute each block in the backward pass, to save memory.", free=True
    )

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = _checked(field, getattr(self, field.name))
            object.__setattr__(self, field.name, value)
        unused = inapplicable(vars(self))
        for field in dataclasses.fields(self):
            if field.name in unused and getattr(self, field.name) != field.default:
                raise InputError(
                    f"{field.name} applies only to {', '.join(field.metadata['only'])}"
                )
        if self.train_probability:
            row = channels.CHANNELS.get(self.channel, channels.AWGN._replace(name=self.channel))
            axes.chosen(row, 1, probability=self.train_probability)
            axes.checked_levels(self.train_probability, axes.PROBABILITY, row)
        if self.keep_best and not self.validate_every:
            raise InputError("keep_best needs a validate_every above 0")
        if self.validate_every and self.channel == "bec" and not self.train_probability:
            raise InputError("validation on the bec needs a train_probability to measure at")
        if self.sigma_min >= self.sigma_max:
            raise InputError("sigma_min must be below sigma_max")
        if self.consistency_loss == "moving_average" and not self.ema_decay:
            raise InputError("consistency_loss=moving_average needs an ema_decay above 0")

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """Like the constructor, with a clear error for an unknown name."""
        for name in values:
            check_choice("setting", name, (field.name for field in dataclasses.fields(cls)))
        return cls(**values)

    def applicable(self) -> dict[str, Any]:
        """The settings that this method, backbone and form of H read."""
        unused = inapplicable(vars(self))
        return {name: value for name, value in vars(self).items() if name not in unused}

    def numbers(self) -> Numbers:
        """The traced settings, as the training step takes them."""
        values = {field.name: getattr(self, field.name) for field in _TRACED}
        return {
            name: np.float32(value) if isinstance(value, float) else np.uint32(min(value, _MOST))
            for name, value in values.items()
        }

    def shape(self, *, of_decoder: bool = False) -> "Settings":
        """These settings, with all that a compiled program does not depend on made alike."""
        alike: dict[str, Any] = {"checkpoint_every": 1, "log_every": 1, "keep_best": False}
        alike |= {name: getattr(Settings, name) for name in _OF_VALIDATION}
        for field in _TRACED:
            if field.metadata["traced"] == "switch":
                alike[field.name] = 0.5 * bool(getattr(self, field.name))
            elif not (of_decoder and field.metadata["traced"] == "decodes"):
                alike[field.name] = field.default
        return dataclasses.replace(self, **alike)

    def differences(self, other: "Settings") -> list[str]:
        """The names of the settings that make `other` a different run."""
        return [
            field.name
            for field in dataclasses.fields(self)
            if (not field.metadata.get("free") or (self.keep_best and field.name in _OF_VALIDATION))
            and getattr(self, field.name) != getattr(other, field.name)
        ]


_TRACED = [field for field in dataclasses.fields(Settings) if field.metadata.get("traced")]
_OF_VALIDATION = "validate_every", "validation_frames", "validation_ebn0"
_NAMES = [field.name for field in dataclasses.fields(Settings)]
OF_THE_NETWORK = frozenset(_NAMES[: _NAMES.index("steps")]).difference(
    ["channel", "modulation", "train_ebn0", "train_probability", "frame_loss"]
)
"""The settings that say what is trained, as against how and on what."""


def inapplicable(values: Mapping[str, Any]) -> list[str]:
    """The names of the settings that only other parts than the chosen ones read."""
    chosen = {
        f"your own {name}" if parts.is_reference(values[name]) else values[name] for name in PARTS
    }
    fields = dataclasses.fields(Settings)
    return [field.name for field in fields if chosen.isdisjoint(field.metadata.get("only", chosen))]


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    """The value in its field's own type, if it keeps the field's rules."""
    name, rules = field.name, field.metadata
    kind: Any = type(field.default)
    if "choices" in rules and not (name in parts.Own._fields and parts.is_reference(value)):
        check_choice(name, value, rules["choices"])
    if kind is int:
        check_count(name, value, rules["least"], rules.get("below", 2**63) - 1)
    elif kind is float:
        value = _finite(name, value)
        if not rules["least"] <= value < rules.get("below", math.inf):
            limit = f" and below {rules['below']}" if "below" in rules else ""
            raise InputError(f"{name} must be at least {rules['least']}{limit}, not {value}")
    elif kind is tuple:
        value = [_finite(name, item) for item in (value if hasattr(value, "__len__") else [value])]
        if (field.default and not value) or max(map(abs, value), default=0) > 100:
            raise InputError(f"{name} needs at least one value, all within 100 dB of 0")
    elif not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {value!r}")
    return kind(value)


def _finite(name: str, value: Any) -> float:
    if isinstance(value, str) or not hasattr(value, "__float__") or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)
