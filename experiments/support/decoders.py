"""The flags that choose a decoder."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from absl import flags

import ecc_jax
from ecc_jax import codes, plugins, storage
from ecc_jax.codes import Code
from ecc_jax.codes.placement import POSITIONS
from ecc_jax.config import options, resolver
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.models import descriptions, shipped
from ecc_jax.models.descriptions import CLASSICAL
from ecc_jax.models.loading import load_on_every_host
from ecc_jax.models.model import Model
from ecc_jax.runtime import processes
from experiments.support import code_flags, field_flags
from experiments.support.command import Flags, given, heading, layers, required


class Planned(NamedTuple):
    """A decoder whose flags have been checked, but whose long searches are still to come."""

    quick: Decoder
    """Without light checks or automorphisms; it tells what the finished one will accept."""
    finish: Callable[[], Decoder]
    channel: str = "awgn"
    """The channel that it was made for."""
    modulation: str = "bpsk"
    """The modulation that it was made for."""


def define(values: Flags) -> None:
    """Adds --decoder, --code and every decoder's options."""
    flags.DEFINE_string(
        "decoder",
        None,
        f"A workdir or a saved model, pretrained, pretrained:{'|'.join(shipped.KINDS)}, "
        f"pretrained:{shipped.ANY_CODE}, {', '.join(CLASSICAL)}, "
        "or your own module:name.",
        values,
    )
    code_flags.define(values, "A catalogue name or a matrix file; a workdir has its own.")
    flags.DEFINE_enum(
        "message_positions", None, POSITIONS, "Where a codeword has its message.", values
    )
    for kind in ("backbone", "method"):
        flags.DEFINE_string(kind, None, f"The module:name of a workdir's own {kind}.", values)
    flags.DEFINE_bool("accept_changes", False, field_flags.ACCEPTING, values)
    field_flags.define(values, options.OF_MODELS, "Decoding")
    field_flags.define(values, ["compute_dtype"], "Decoding", compute_dtype="the model's")
    names = *options.OF_CLASSICAL_DECODERS, "parity_form", "num_checks"
    field_flags.define(values, names, "Classical decoders, and the form of H")
    heading(values, "Main flags")


def plan(values: Flags) -> Planned:
    """The decoder that the flags ask for."""
    name = required(values, "decoder")
    is_shipped = re.fullmatch(r"pretrained(:\w*)?", name)
    if name in CLASSICAL or is_shipped or is_own(name):
        _refuse(given(values, "backbone", "method"), f"--decoder={name}")
    if name in CLASSICAL or is_own(name):
        chosen = given(values, *options.OF_MODELS, *options.OF_CLASSICAL_DECODERS)
        chosen |= given(values, "compute_dtype", "parity_form", "num_checks")
        code = _placed(code_flags.read(values), values)
        return _planned(functools.partial(descriptions.without_a_network, name, code), chosen)
    _refuse(given(values, *options.OF_CLASSICAL_DECODERS, "num_checks"), "a neural decoder")
    if is_shipped:
        paper = name.partition(":")[2] if ":" in name else None
        code = codes.get(required(values, "code"), shortened=values.shortened)
        model = shipped.read(_placed(code, values), paper)
        if paper == shipped.ANY_CODE:
            return _on_any_code(model, values)
        _refuse(given(values, "parity_form"), "a neural decoder of one H")
        return of_model(_punctured(model, values), values)
    if not _exists(name):
        raise InputError(
            f"unknown decoder {name!r}: it is not a workdir, a module:name, pretrained, "
            f"or one of {', '.join(CLASSICAL)}"
        )
    model = load_on_every_host(name, **given(values, "backbone", "method", "accept_changes"))
    if model.network.kind.is_shared and values.code:
        return _on_any_code(model, values)
    _refuse(given(values, "parity_form"), "a neural decoder on its own H")
    if model.codes[1:]:
        names = ", ".join(code.name for code in model.codes)
        raise InputError(f"{name} was trained on {names}; give one of those, or any, as --code")
    if values.shortened and not values.code:
        raise InputError("--shortened needs the --code whose bits it counts")
    code = code_flags.read(values) if values.code else model.code
    if not (values.code and code.has_same_codewords(model.code)) and not values.shortened:
        model = _punctured(model, values)
        code = code if values.code else model.code
    if not code.has_same_codewords(model.code):
        raise InputError(
            f"{name} was trained on {model.code.name}, which is not the code {values.code}; "
            "weights for any code need --embedding=shared"
        )
    # A G that the user brings decides the messages. A name keeps those that the workdir has.
    is_theirs = values.code and code.has_own_encoder and code.name not in codes.NAMES
    encoder = _placed(code if is_theirs else model.code, values)
    return of_model(model.with_code(encoder.under(model.code.graph)), values)


def _on_any_code(model: Model, values: Flags) -> Planned:
    return of_model(
        model.for_code(_placed(code_flags.read(values), values), values.parity_form), values
    )


def of_model(model: Model, values: Flags) -> Planned:
    """A model's own decoder, but for the flags. A subclass's own value beats a flagfile's."""
    filed, typed = layers(values)
    chosen = resolver.decoder_options(model.network.config, filed)
    chosen |= field_flags.among(typed, options.OF_MODELS) | given(values, "compute_dtype")
    if chosen.get("compute_dtype") == "auto":  # The model has what that came to.
        del chosen["compute_dtype"]
    make = functools.partial(ecc_jax.make_decoder, dataclasses.replace(model, options={}))
    planned = _planned(make, model.with_options(chosen))
    return planned._replace(channel=model.settings.channel, modulation=model.settings.modulation)


def _planned(make: Callable[..., Decoder], chosen: dict[str, Any]) -> Planned:
    return Planned(make(**descriptions.before_any_search(chosen)), lambda: make(**chosen))


def is_own(name: str) -> bool:
    """Whether --decoder names the user's code, rather than a folder or one of ours."""
    is_spelled_so = plugins.is_reference(name) or ".py:" in name
    return is_spelled_so and not name.startswith("pretrained:") and not _exists(name)


def _exists(path: str) -> bool:
    return processes.from_leader(storage.resolve(path).exists)


def channel_of(values: Flags, usual: str) -> str:
    """The channel that the flags ask for, or else the decoder's own, if that is built in."""
    if values.channel is None and plugins.is_reference(usual):
        raise InputError(
            f"{values.decoder} was trained on the channel {usual}, and code that a file names is "
            f"never imported; if you trust it, pass --channel={usual}, or name another channel"
        )
    return values.channel or usual


def _placed(code: Code, values: Flags) -> Code:
    positions = values.message_positions
    return code.with_message_positions(positions) if positions else code


def _punctured(model: Model, values: Flags) -> Model:
    """A network can be tried with fewer bits sent than it was trained on."""
    return model.with_code(codes.get(model.code, punctured=values.punctured))


def _refuse(options: Iterable[str], what: str) -> None:
    for name in sorted(options):
        raise InputError(f"--{name} does not apply to {what}")
