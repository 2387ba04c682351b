"""The flags that choose a decoder."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

from absl import flags

import ecc_jax
from ecc_jax import classical, codes, parts, shipped
from ecc_jax.classical.belief_propagation import CHECK_RULES, SCHEDULES
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.methods.solvers import SOLVERS
from ecc_jax.model import Model
from ecc_jax.runtime import storage
from ecc_jax.settings import PARITY_FORMS
from ecc_jax.training.workdir import in_form
from experiments.support.command import Flags, given, required

CLASSICAL: dict[str, Callable[..., Decoder]] = {
    "bp": classical.bp,
    "osd": classical.osd,
    "ml": classical.ml,
    "bm": classical.berlekamp_massey,
    "scl": classical.scl,
    "hard": classical.hard,
}
NEURAL_OPTIONS = "iterations", "line_search", "longest_step", "search_points", "solver", "step_size"
_CLASSICAL_OPTIONS = "schedule", "check_rule", "correction", "order", "list_size"
RETRY_OPTIONS = "attempts", "residual_passes", "agreement"


def define_neural(values: Flags) -> None:
    """Adds the flags that apply to a trained model, wrappers included."""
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
    flags.DEFINE_enum(
        "solver", None, list(SOLVERS), "sbecc: the ODE solver; euler unless set.", values
    )
    flags.DEFINE_float(
        "step_size", None, "sbecc: an even share of sigma's range unless set.", flag_values=values
    )
    for name, summary in {
        "attempts": "Retry doubtful frames under up to this many automorphisms.",
        "residual_passes": "Within an attempt, decode the decoder's own output again this often.",
        "agreement": "Stop retrying once the likeliest codeword was found this many times.",
        "osd_order": "Hand unresolved frames to OSD of this order.",
    }.items():
        flags.DEFINE_integer(name, None, summary, flag_values=values)


def define_classical(values: Flags) -> None:
    """Adds the flags that apply only to classical decoders."""
    flags.DEFINE_enum("schedule", None, SCHEDULES, "bp: flooding unless set.", values)
    flags.DEFINE_enum("check_rule", None, CHECK_RULES, "bp: sum_product unless set.", values)
    flags.DEFINE_float("correction", None, "bp: min-sum's factor or offset.", flag_values=values)
    flags.DEFINE_integer("order", None, "osd: the order; 2 unless set.", flag_values=values)
    flags.DEFINE_integer("list_size", None, "scl: 8 unless set; 1 is plain SC.", flag_values=values)


def define(values: Flags) -> None:
    """Adds --decoder, --code and every decoder's options."""
    flags.DEFINE_string(
        "decoder",
        None,
        f"A workdir, pretrained, pretrained:{'|'.join(shipped.PAPERS)}, {', '.join(CLASSICAL)}, "
        "or your own module:name.",
        values,
    )
    flags.DEFINE_string(
        "code", None, "A catalogue name or a matrix file; a workdir has its own.", values
    )
    for kind in ("backbone", "method"):
        flags.DEFINE_string(kind, None, f"The module:name of a workdir's own {kind}.", values)
    define_neural(values)
    define_classical(values)
    flags.DEFINE_enum("parity_form", None, PARITY_FORMS, "bp: the form of H.", values)
    flags.DEFINE_integer(
        "num_checks", None, "bp: rows of a sparse or balanced H.", flag_values=values
    )
    flags.DEFINE_enum(
        "compute_dtype", None, ["float32", "bfloat16"], "Networks: matmul precision.", values
    )


def build(values: Flags) -> tuple[Decoder, str]:
    """The decoder that the flags ask for, and the channel that it was made for."""
    name = required(values, "decoder")
    is_shipped = re.fullmatch(r"pretrained(:\w*)?", name)
    if name in CLASSICAL or is_shipped or is_own(name):
        _refuse(given(values, "backbone", "method"), f"--decoder={name}")
    if name in CLASSICAL or is_own(name):
        return _wrapped(_of_code(values, name), values, {}), "awgn"
    _refuse(given(values, *_CLASSICAL_OPTIONS, "parity_form", "num_checks"), "a neural decoder")
    if is_shipped:
        paper = name.partition(":")[2] if ":" in name else None
        model, retries, options = shipped.read(required(values, "code"), paper)
        return of_model(model, values, retries, options), model.settings.channel
    if not storage.resolve(name).exists():
        raise InputError(
            f"unknown decoder {name!r}: it is not a workdir, a module:name, pretrained, "
            f"or one of {', '.join(CLASSICAL)}"
        )
    model = ecc_jax.load(name, **given(values, "backbone", "method"))
    if values.code and not codes.get(values.code).has_same_codewords(model.code):
        raise InputError(
            f"{name} was trained on {model.code.name}, which is not the code {values.code}"
        )
    return of_model(model, values, {}, {}), model.settings.channel


def of_model(
    model: Model, values: Flags, retries: dict[str, int], options: dict[str, Any]
) -> Decoder:
    """A model's decoder, with these options and retries unless the flags ask for others."""
    decoder = model.decoder(**options | given(values, *NEURAL_OPTIONS, "compute_dtype"))
    return _wrapped(decoder, values, retries)


def is_own(name: str) -> bool:
    """Whether --decoder names the user's code, rather than a folder or one of ours."""
    is_spelled_so = parts.is_reference(name) or ".py:" in name
    return (
        is_spelled_so and not name.startswith("pretrained:") and not storage.resolve(name).exists()
    )


def channel_of(values: Flags, usual: str) -> str:
    """The channel that the flags ask for, or else the decoder's own, if that is built in."""
    if values.channel is None and parts.is_reference(usual):
        raise InputError(
            f"{values.decoder} was trained on the channel {usual}, and code that a file names is "
            f"never imported; if you trust it, pass --channel={usual}, or name another channel"
        )
    return values.channel or usual


def _of_code(values: Flags, name: str) -> Decoder:
    make = CLASSICAL.get(name) or functools.partial(ecc_jax.as_decoder, name)
    options = given(
        values, *NEURAL_OPTIONS, *_CLASSICAL_OPTIONS, "compute_dtype", "parity_form", "num_checks"
    )
    form = options.pop("parity_form", "native")
    rows = options.pop("num_checks", 0) if form in ("sparse", "balanced") else 0
    accepted = inspect.signature(make).parameters
    _refuse(
        {option: value for option, value in options.items() if option not in accepted},
        f"--decoder={name}",
    )
    return make(in_form(codes.get(required(values, "code")), form, rows), **options)


def _wrapped(decoder: Decoder, values: Flags, retries: dict[str, int]) -> Decoder:
    decoder = decoder if values.early_exit else decoder.fixed_length()
    if retries := retries | given(values, *RETRY_OPTIONS):
        decoder = ecc_jax.with_retries(decoder, **{"attempts": 1} | retries)
    return decoder if values.osd_order is None else ecc_jax.with_osd(decoder, values.osd_order)


def _refuse(options: dict[str, Any], what: str) -> None:
    for name in options:
        raise InputError(f"--{name} does not apply to {what}")
