"""What any decoder can be given on top of its own options: retries, a fallback and its lanes."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ecc_jax.classical.fallback import with_osd
from ecc_jax.decoding import retry
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError, check_count


class Wrapping(NamedTuple):
    """A row of the table of wrappers."""

    make: Callable[..., Decoder]
    options: tuple[str, ...]
    """Any of these asks for the wrapper."""


def _retries(inner: Decoder, attempts: int = 1, **options: Any) -> Decoder:
    return retry.with_retries(inner, attempts, **options)


def _fallback(
    inner: Decoder, osd_order: int | None = None, osd_ordering: str = "summed"
) -> Decoder:
    if osd_order is None:
        raise InputError("osd_ordering does not apply to a decoder without osd_order")
    return with_osd(inner, osd_order, ordering=osd_ordering)


WRAPPERS = {
    "retries": Wrapping(_retries, retry.OPTIONS),
    "fallback": Wrapping(_fallback, ("osd_order", "osd_ordering")),
}
"""From the inside out, where options ask for several."""
WRAPPER_OPTIONS = tuple(name for row in WRAPPERS.values() for name in row.options)
OF_ANY = "early_exit", "lanes"
"""The options that every innermost decoder takes."""


def finished(decoder: Decoder, options: Mapping[str, Any]) -> Decoder:
    """The decoder under those of the options that any decoder takes."""
    if "lanes" in options:
        check_count("lanes", options["lanes"], 1, 2**16)
        decoder = decoder.replace(lanes=options["lanes"])
    decoder = decoder if options.get("early_exit", True) else decoder.fixed_length()
    for row in WRAPPERS.values():
        if chosen := {name: options[name] for name in row.options if name in options}:
            decoder = row.make(decoder, **chosen)
    return decoder
