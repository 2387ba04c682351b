"""Decoders from their descriptions. Flags, presets, pretrained cards and records all come here.

A description is a dict with a `kind` and that kind's options. A wrapper's has the description of
its `inner` decoder too. A record is a description with a name and digests, which building ignores.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ecc_jax import classical, codes, storage
from ecc_jax.classical.wrappers import OF_ANY, WRAPPER_OPTIONS, WRAPPERS, finished
from ecc_jax.codes import Code, forms
from ecc_jax.codes.matrices import MAX_DENSE
from ecc_jax.config import presets, resolver
from ecc_jax.decoding import retry
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.decoding.user_decoder import as_decoder
from ecc_jax.errors import InputError, check_choice, check_count
from ecc_jax.methods import building
from ecc_jax.models.model import Model
from ecc_jax.plugins import edits, is_reference

Description: TypeAlias = Mapping[str, Any]
Source: TypeAlias = Code | Model | Decoder
"""What the innermost decoder is made of."""


CLASSICAL: dict[str, Callable[..., Decoder]] = {
    "bp": classical.bp,
    "osd": classical.osd,
    "ml": classical.ml,
    "near_ml": classical.near_ml,
    "bm": classical.berlekamp_massey,
    "scl": classical.scl,
    "hard": classical.hard,
}
_INNERMOST: dict[str, Any] = CLASSICAL | {"network": Model.plain_decoder, "own": lambda it: it}


def make_decoder(
    source: Source | storage.PathLike,
    description: str | Description | None = None,
    *,
    preset: str | None = None,
    **options: Any,
) -> Decoder:
    """The decoder that the commands' flags, a preset or a result's record describe.

    >>> decoder = make_decoder("bch_15_7", "bp", iterations=5, osd_order=1)
    >>> decoder.record()["name"], decoder.record()["inner"]["name"]
    ('BP-5 + OSD-1', 'BP-5')

    Args:
        source: A `Model`, a code for a classical decoder, or a `Decoder` to wrap.
        description: A classical decoder's name, as `--decoder` takes it. Or a result's `decoder`,
            which is built again as it was measured, and refused if the weights are others.
        preset: Takes its options for decoding, such as `attempts`.
        **options: Any of a decoder's flags, such as `iterations`, `attempts` or `early_exit`.
    """
    source = source if isinstance(source, Model | Decoder) else codes.get(source)
    if not isinstance(description, Mapping):
        usual = presets.decoding(preset)
        if isinstance(source, Model):
            usual = resolver.decoder_options(source.network.config, usual)
            return build(
                _of_options(description, source, source.with_options(usual | options)), source
            )
        return build(_of_options(description, source, usual | options), source)
    if preset or options:
        raise InputError("a record is a whole description, and takes no preset or other option")
    decoder = build(_without_code(description), source)
    if edits.agree(description, decoder.record()) is False:
        raise InputError(
            f"that record is of another {description.get('name')} than this one"
            + "; a solver of your own must be passed again, with no record"
            * is_reference(description.get("solver"))
        )
    return decoder


def without_a_network(name: str, code: Code, **options: Any) -> Decoder:
    """A classical decoder, or a user's `module:name`, on H in the form that `parity_form` says."""
    form = options.pop("parity_form", "native")
    rows = options.pop("num_checks", 0) if form in forms.SIZED else 0
    check_count("num_checks", rows, 0, MAX_DENSE)
    code = code if form == "native" else forms.in_form(code, form, rows)
    if name in CLASSICAL or not is_reference(name):
        return make_decoder(code, name, **options)
    return make_decoder(
        as_decoder(name, code, iterations=options.pop("iterations", None)), **options
    )


def before_any_search(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a decoder that is quick to build, and refuses all that these would."""
    retries = {name: options[name] for name in options.keys() & retry.OPTIONS}
    retry.check_retries(
        **{"attempts": 1} | {name: it for name, it in retries.items() if it is not None}
    )
    slow = [*retries, "parity_form", *["num_checks"] * (options.get("parity_form") in forms.SIZED)]
    return {name: value for name, value in options.items() if name not in slow}


def _of_options(kind: str | None, source: Source, options: Mapping[str, Any]) -> Description:
    """The description that some options stand for, as flags, presets and cards list them."""
    if kind is None and not isinstance(source, Code):
        [kind] = _kinds_of(source)
    for name in options.keys() - {*options_of(kind, source), *OF_ANY, *WRAPPER_OPTIONS}:
        whose = source.settings.method if isinstance(source, Model) else kind
        raise InputError(f"--{name} does not apply to the {whose} decoder")
    return {"kind": kind, **options}


def build(description: Description, source: Source) -> Decoder:
    """The decoder of a description."""

    def among(names: tuple[str, ...]) -> dict[str, Any]:
        return {name: description[name] for name in names if name in description}

    kind = description.get("kind", "own")
    if row := WRAPPERS.get(kind):
        return row.make(build(description.get("inner", {}), source), **among(row.options))
    return finished(_INNERMOST[kind](source, **among(options_of(kind, source))), description)


def options_of(kind: str | None, source: Source) -> tuple[str, ...]:
    """The options that an innermost decoder takes."""
    check_choice("kind of decoder", kind, _kinds_of(source))
    if isinstance(source, Model):
        return "compute_dtype", *building.options_of(source.network.config)
    return tuple(inspect.signature(_INNERMOST[str(kind)]).parameters)[1:]


def _without_code(record: Description) -> Description:
    """A record comes from a file, so a `module:name` in it is never imported."""
    kept = {name: value for name, value in record.items() if not is_reference(value)}
    return kept | ({"inner": _without_code(kept["inner"])} if "inner" in kept else {})


def _kinds_of(source: Source) -> list[str]:
    if isinstance(source, Code):
        return list(CLASSICAL)
    return ["network" if isinstance(source, Model) else "own"]
