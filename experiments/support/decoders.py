"""The flags that choose a decoder."""

import dataclasses
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from absl import flags

import ecc_jax
from ecc_jax import codes, parts
from ecc_jax.classical.belief_propagation import CHECK_RULES, SCHEDULES
from ecc_jax.classical.fallback import ORDERINGS
from ecc_jax.classical.wrappers import OF_ANY, WRAPPER_OPTIONS
from ecc_jax.codes import Code
from ecc_jax.codes.forms import in_form
from ecc_jax.codes.matrices import MAX_DENSE
from ecc_jax.codes.placement import POSITIONS
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.decoding.retry import OPTIONS as RETRY_OPTIONS
from ecc_jax.decoding.retry import check_retries
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods.solvers import SOLVERS
from ecc_jax.model import Model
from ecc_jax.networks.blueprint import Blueprint
from ecc_jax.recipes import choices, descriptions, shipped
from ecc_jax.recipes.descriptions import CLASSICAL
from ecc_jax.runtime import processes, storage
from ecc_jax.settings import PARITY_FORMS, SIZED_FORMS
from ecc_jax.training.workdir import load_on_every_host
from experiments.support import code_flags
from experiments.support.command import Flags, given, heading, required

NEURAL_OPTIONS = "iterations", "line_search", "longest_step", "search_points", "solver", "step_size"
_CLASSICAL_OPTIONS = (
    "schedule",
    "check_rule",
    "correction",
    "message_bits",
    "llr_step",
    "order",
    "list_size",
)
_MODEL_OPTIONS = *NEURAL_OPTIONS, *WRAPPER_OPTIONS, "early_exit"


class Planned(NamedTuple):
    """A decoder whose flags have been checked, but whose long searches are still to come."""

    quick: Decoder
    """Without light checks or automorphisms; it tells what the finished one will accept."""
    finish: Callable[[], Decoder]
    channel: str = "awgn"
    """The channel that it was made for."""
    modulation: str = "bpsk"
    """The modulation that it was made for."""


def define_accept_changes(values: Flags) -> None:
    """Adds --accept_changes."""
    summary = "Go on although a part of your own was edited. Its sweeps begin again."
    flags.DEFINE_bool("accept_changes", False, summary, values)


def define_neural(values: Flags) -> None:
    """Adds the flags that apply to a trained model, wrappers included."""
    heading(values, "Main flags")
    define_accept_changes(values)
    heading(values, "Decoding")
    flags.DEFINE_integer(
        "iterations", None, "Most iterations, steps or blocks a frame.", flag_values=values
    )
    flags.DEFINE_bool(
        "line_search", None, "ddecc: search for each step's length (the default).", values
    )
    flags.DEFINE_float(
        "longest_step", None, "ddecc: where the search ends; 20 unless set.", flag_values=values
    )
    flags.DEFINE_integer(
        "search_points",
        None,
        "ddecc: the lengths that it tries; 20 unless set.",
        flag_values=values,
    )
    flags.DEFINE_bool("early_exit", True, "Stop a frame as soon as it is a codeword.", values)
    solvers = "|".join([*SOLVERS, "module:name"])
    flags.DEFINE_string(
        "solver", None, f"<{solvers}>: sbecc: the ODE solver; euler unless set.", values
    )
    flags.DEFINE_float(
        "step_size",
        None,
        "sbecc: an even share of sigma's range unless set; ddecc: the training's variance step.",
        flag_values=values,
    )
    flags.DEFINE_integer(
        "lanes", None, "Frames decoded together; it changes only the speed.", flag_values=values
    )
    heading(values, "Retries and the OSD fallback")
    for name, summary in {
        "attempts": "Retry doubtful frames under up to this many automorphisms.",
        "residual_passes": "Within an attempt, decode the decoder's own output again this often.",
        "agreement": "Stop retrying once the likeliest codeword was found this many times.",
        "osd_order": "Hand unresolved frames to OSD of this order.",
    }.items():
        flags.DEFINE_integer(name, None, summary, flag_values=values)
    flags.DEFINE_float(
        "perturbation",
        None,
        "Noise added for a retry, as a share of the frame's size.",
        flag_values=values,
    )
    flags.DEFINE_enum(
        "osd_ordering",
        None,
        ORDERINGS,
        "The beliefs that order its bits; summed unless set.",
        values,
    )


def define_classical(values: Flags) -> None:
    """Adds the flags that apply only to classical decoders."""
    heading(values, "Classical decoders")
    flags.DEFINE_enum("schedule", None, list(SCHEDULES), "bp: flooding unless set.", values)
    flags.DEFINE_enum("check_rule", None, CHECK_RULES, "bp: sum_product unless set.", values)
    flags.DEFINE_float("correction", None, "bp: min-sum's factor or offset.", flag_values=values)
    flags.DEFINE_integer(
        "message_bits", None, "bp: min-sum in fixed point, with so many bits.", flag_values=values
    )
    flags.DEFINE_float("llr_step", None, "bp: the LLR of one unit of those.", flag_values=values)
    flags.DEFINE_integer("order", None, "osd: the order; 2 unless set.", flag_values=values)
    flags.DEFINE_integer("list_size", None, "scl: 8 unless set; 1 is plain SC.", flag_values=values)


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
    define_neural(values)
    define_classical(values)
    flags.DEFINE_enum(
        "parity_form", None, PARITY_FORMS, "bp, or shared weights: the form of H.", values
    )
    flags.DEFINE_integer(
        "num_checks", None, "bp: rows of a sparse or balanced H.", flag_values=values
    )
    heading(values, "Decoding")
    flags.DEFINE_enum(
        "compute_dtype", None, ["float32", "bfloat16"], "Networks: matmul precision.", values
    )
    heading(values, "Main flags")


def plan(values: Flags) -> Planned:
    """The decoder that the flags ask for."""
    name = required(values, "decoder")
    is_shipped = re.fullmatch(r"pretrained(:\w*)?", name)
    if name in CLASSICAL or is_shipped or is_own(name):
        _refuse(given(values, "backbone", "method"), f"--decoder={name}")
    if name in CLASSICAL or is_own(name):
        return _of_code(values, name)
    _refuse(given(values, *_CLASSICAL_OPTIONS, "num_checks"), "a neural decoder")
    if is_shipped:
        paper = name.partition(":")[2] if ":" in name else None
        code = codes.get(required(values, "code"), shortened=values.shortened)
        entry = shipped.read(_placed(code, values), paper)
        if paper == shipped.ANY_CODE:
            return _on_any_code(entry.model, values)
        _refuse(given(values, "parity_form"), "a neural decoder of one H")
        return of_model(_punctured(entry.model, values), values, entry.options | entry.retries)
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
    code = _placed(code_flags.read(values), values)
    return of_model(model.for_code(code, values.parity_form), values)


def options_for(blueprint: Blueprint, values: Flags) -> dict[str, Any]:
    """What the flags say of a network's decoder. A subclass's own value beats a flagfile's."""
    options = given(values, *_MODEL_OPTIONS)
    typed = {name: it for name, it in options.items() if not values[name].using_default_value}
    return choices.decoder_options(blueprint, options) | typed


def of_model(model: Model, values: Flags, usual: dict[str, Any] | None = None) -> Planned:
    """A model's decoder, with the usual options unless the flags ask for others."""
    options = (usual or {}) | options_for(model.network.blueprint, values)
    options = model.with_options(options | given(values, "compute_dtype", "lanes"))
    model = dataclasses.replace(model, options={})
    if options.get("compute_dtype") == "auto":  # The model has what that came to.
        del options["compute_dtype"]
    planned = _planned("network", model, lambda: model, options)
    return planned._replace(channel=model.settings.channel, modulation=model.settings.modulation)


def is_own(name: str) -> bool:
    """Whether --decoder names the user's code, rather than a folder or one of ours."""
    is_spelled_so = parts.is_reference(name) or ".py:" in name
    return is_spelled_so and not name.startswith("pretrained:") and not _exists(name)


def _exists(path: str) -> bool:
    return processes.from_leader(storage.resolve(path).exists)


def channel_of(values: Flags, usual: str) -> str:
    """The channel that the flags ask for, or else the decoder's own, if that is built in."""
    if values.channel is None and parts.is_reference(usual):
        raise InputError(
            f"{values.decoder} was trained on the channel {usual}, and code that a file names is "
            f"never imported; if you trust it, pass --channel={usual}, or name another channel"
        )
    return values.channel or usual


def _of_code(values: Flags, name: str) -> Planned:
    options = given(values, *_MODEL_OPTIONS, *_CLASSICAL_OPTIONS, "compute_dtype", "num_checks")
    options |= given(values, "lanes")
    form = values.parity_form or "native"
    rows = options.pop("num_checks", 0) if form in SIZED_FORMS else 0
    check_count("num_checks", rows, 0, MAX_DENSE)
    code = _placed(code_flags.read(values), values)
    kind = name if name in CLASSICAL else "own"
    accepted = descriptions.options_of(name, code) if name in CLASSICAL else ["iterations"]
    _refuse(options.keys() - {*accepted, *WRAPPER_OPTIONS, *OF_ANY}, f"--decoder={name}")
    iterations = options.pop("iterations", None) if kind == "own" else None

    def source(code: Code) -> descriptions.Source:
        return ecc_jax.as_decoder(name, code, iterations=iterations) if kind == "own" else code

    def searched() -> descriptions.Source:
        return quick if form == "native" else source(in_form(code, form, rows))

    quick = source(code)
    return _planned(kind, quick, searched, options)


def _placed(code: Code, values: Flags) -> Code:
    positions = values.message_positions
    return code.with_message_positions(positions) if positions else code


def _punctured(model: Model, values: Flags) -> Model:
    """A network can be tried with fewer bits sent than it was trained on."""
    return model.with_code(codes.get(model.code, punctured=values.punctured))


def _planned(
    kind: str,
    quick: descriptions.Source,
    searched: Callable[[], descriptions.Source],
    options: dict[str, Any],
) -> Planned:
    if "osd_order" not in options:
        _refuse(options.keys() & {"osd_ordering"}, "a decoder without --osd_order")
    check_retries(
        **{"attempts": 1} | {name: options[name] for name in options.keys() & RETRY_OPTIONS}
    )
    once = {name: value for name, value in options.items() if name not in RETRY_OPTIONS}
    return Planned(
        ecc_jax.make_decoder(quick, kind, **once),
        lambda: ecc_jax.make_decoder(searched(), kind, **options),
    )


def _refuse(options: Iterable[str], what: str) -> None:
    for name in sorted(options):
        raise InputError(f"--{name} does not apply to {what}")
