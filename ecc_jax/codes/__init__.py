"""Binary linear block codes: the `Code` class, its families, the catalogue and matrix files."""

import difflib
import os
import re

from ecc_jax import storage
from ecc_jax.codes import catalogue, matrix_files, trimming
from ecc_jax.codes.algebraic import bch, extended_bch, golay, hamming, reed_muller
from ecc_jax.codes.alist import write_alist
from ecc_jax.codes.catalogue import NAMES
from ecc_jax.codes.code import Code
from ecc_jax.codes.crc import crc
from ecc_jax.codes.ldpc import array_code, quasi_cyclic, regular_ldpc
from ecc_jax.codes.nr.ldpc import nr_ldpc
from ecc_jax.codes.nr.polar import nr_polar
from ecc_jax.codes.polar_codes import polar
from ecc_jax.errors import InputError

__all__ = [
    "NAMES",
    "Code",
    "array_code",
    "bch",
    "crc",
    "extended_bch",
    "get",
    "golay",
    "hamming",
    "nr_ldpc",
    "nr_polar",
    "polar",
    "quasi_cyclic",
    "reed_muller",
    "regular_ldpc",
    "write_alist",
]

_GENERATOR_PREFIX = "generator:"
_RANDOM_BENCHMARKS = {
    "mackay_96_48": "regular_96_48",
    "ldpc_204_102": "regular_204_102",
    "ldpc_408_204": "regular_408_204",
}


def get(
    name_or_path: Code | storage.PathLike,
    *,
    punctured: trimming.Positions = None,
    shortened: trimming.Positions = None,
) -> Code:
    """A code by its name, or from a matrix file; "generator:FILE" reads the file as G.

    >>> get("bch_63_45")
    Code('bch_63_45', n=63, k=45, m=18)
    >>> get("bch_63_45", shortened="50:63")
    Code('bch_63_45_shortened13', n=50, k=32, m=18)

    Args:
        name_or_path: The code.
        punctured: The bits that are never sent, counted from 0: a list, or text such as
            "0:54,100", in which a range leaves out its end.
        shortened: The bits that are always 0, and so are removed. Both count in the whole code.
    """
    return trimming.trimmed(_whole(name_or_path), punctured, shortened)


def _whole(name_or_path: Code | storage.PathLike) -> Code:
    if isinstance(name_or_path, Code):
        return name_or_path
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError("a code is a name, a path or a Code; for a matrix, use Code(matrix)")
    name = str(name_or_path)
    if name.startswith(_GENERATOR_PREFIX):
        return matrix_files.read(name.removeprefix(_GENERATOR_PREFIX), generator=True)
    ours = catalogue.spelled(name)
    # A file called BCH_N63_K45 is the user's; only our own spelling outranks a file.
    is_ours = isinstance(name_or_path, str) and ours == name and catalogue.is_name(name)
    if not is_ours and storage.resolve(name).exists():
        return matrix_files.read(name)
    if ours in _RANDOM_BENCHMARKS:
        raise InputError(
            f"{name} is a random matrix that cannot be constructed: pass its file, or use "
            f"{_RANDOM_BENCHMARKS[ours]}, a different code of the same size and degrees"
        )
    if isinstance(name_or_path, str) and catalogue.is_name(ours):
        return catalogue.construct(ours)
    # Another size is another code, however alike the names look.
    sizes = re.findall(r"\d+", ours)
    alike = [known for known in NAMES if re.findall(r"\d+", known) == sizes]
    family = re.sub(r"[^a-z]", "", ours.lower())
    by_family = {re.sub(r"[^a-z]", "", known): known for known in alike}
    nearest = difflib.get_close_matches(family, by_family, n=1)
    hint = (
        f"did you mean {by_family[nearest[0]]}?" if nearest else "`ecc-jax codes` lists the names"
    )
    raise InputError(f"unknown code {name!r}: it is neither a catalogue name nor a file; {hint}")
