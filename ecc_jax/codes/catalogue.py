"""Codes by name: the papers' benchmarks, and every size of each family."""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ecc_jax.codes import algebraic, ldpc, polar_codes
from ecc_jax.codes.code import Code
from ecc_jax.codes.nr.ldpc import nr_ldpc
from ecc_jax.codes.nr.polar import nr_polar
from ecc_jax.codes.wifi import wifi
from ecc_jax.errors import InputError

NAMES = (
    *("bch_31_16", "bch_63_36", "bch_63_45", "bch_63_51"),
    *("polar_64_32", "polar_64_48", "polar_128_64", "polar_128_86", "polar_128_96"),
    "polar_512_384",
    *("ldpc_49_24", "ldpc_121_60", "ldpc_121_70", "ldpc_121_80", "ldpc_529_440"),
    *("ccsds_128_64", "wran_384_320", "wifi_648_540"),
    *("regular_96_48", "regular_204_102", "regular_408_204"),
    *("hamming_7_4", "rm_32_16", "polar_128_64_crc11"),
    *("golay_23_12", "golay_24_12", "ebch_128_64", "bch_250_202"),
    *("nr_ldpc_128_64", "nr_polar_108_64"),
)

# The shift tables of CCSDS 231.1-O-1 and IEEE 802.22, with the circulant size.
# Both send the message first.
# fmt: off
_STANDARDS: dict[str, tuple[ldpc.Shifts, int]] = {
    "ccsds_128_64": ([
        [(0, 7), 2, 14, 6, -1, 0, 13, 0],
        [6, (0, 15), 0, 1, 0, -1, 0, 7],
        [4, 1, (0, 15), 14, 11, 0, -1, 3],
        [0, 1, 9, (0, 13), 14, 1, 0, -1],
    ], 16),
    "wran_384_320": ([
        [0, 4, 9, -1, 7, 0, -1, 15, 14, 1, 14, 8, 13, 5, 0, 0, 6, 3, 0, 12, 13, 0, -1, -1],
        [-1, 1, -1, 6, 6, 7, 2, 13, 7, -1, 6, 3, 2, 11, 2, 12, 0, 7, 8, 0, 0, 0, 0, -1],
        [8, 13, 13, 0, 11, -1, 3, -1, 5, 4, 15, 10, 13, 1, 14, 13, 10, 14, 11, 2, -1, -1, 0, 0],
        [8, -1, 8, 2, -1, 6, 2, 1, 1, 3, 8, 15, 4, 15, 9, 5, 14, 15, 1, 11, 13, -1, -1, 0],
    ], 16),
}
# fmt: on

_PATTERN = re.compile(
    r"(e?bch|golay|hamming|rm|(?:nr_)?polar|(?:nr_)?ldpc|regular|wifi)_(\d{1,9})_(\d{1,9})"
    r"(?:_bg(?P<graph>\d))?(?:_(?:crc|seed|rv)(?P<number>\d{1,10}))?(?P<natural>_natural)?"
)


class _Suffix(NamedTuple):
    """What follows the sizes in a name."""

    graph: str | None
    number: str | None
    natural: str | None


def _nr_ldpc(n: int, k: int, suffix: _Suffix) -> Code:
    graph, versions = int(suffix.graph) if suffix.graph else None, map(int, suffix.number or "0")
    return nr_ldpc(n, k, base_graph=graph, redundancy_version=list(versions))


def _polar(n: int, k: int, suffix: _Suffix) -> Code:
    frozen, crc = None, int(suffix.number or 0)
    if (n, k, crc) == (512, 384, 0):
        # The benchmark matrix departs from the Bhattacharyya order in this one place.
        worst = np.argsort(-polar_codes.log_bhattacharyya(n))[: n - k]
        frozen = np.where(worst == 58, 290, worst).tolist()
    return polar_codes.polar(n, k, crc=crc, frozen=frozen, natural_order=bool(suffix.natural))


def _reed_muller(n: int, k: int, _: _Suffix) -> Code | None:
    variables = n.bit_length() - 1
    sizes = np.cumsum([math.comb(variables, order) for order in range(variables)]).tolist()
    return algebraic.reed_muller(sizes.index(k), variables) if k in sizes else None


def _array_code(n: int, k: int, _: _Suffix) -> Code | None:
    prime = math.isqrt(n)
    if prime**2 != n or prime < 2 or (n - k - 1) % (prime - 1):
        return None
    return ldpc.array_code(prime, (n - k - 1) // (prime - 1))


_FAMILIES: dict[str, Callable[[int, int, _Suffix], Code | None]] = {
    "bch": lambda n, k, _: algebraic.bch(n, k),
    "ebch": lambda n, k, _: algebraic.extended_bch(n, k),
    "golay": lambda n, _, __: algebraic.golay(n),
    "hamming": lambda n, k, _: algebraic.hamming(n, k),
    "ldpc": _array_code,
    "nr_ldpc": _nr_ldpc,
    "nr_polar": lambda n, k, _: nr_polar(n, k),
    "polar": _polar,
    "regular": lambda n, _, suffix: ldpc.regular_ldpc(n, seed=int(suffix.number or 0)),
    "rm": _reed_muller,
    "wifi": lambda n, k, _: wifi(n, k),
}

# Some papers call these plain LDPC codes.
_OTHER_NAMES = {"ldpc_648_540": "wifi_648_540", "ldpc_384_320": "wran_384_320"}


def spelled(name: str) -> str:
    """Our spelling of a name as the papers write it, such as BCH(63,45) or BCH_N63_K45."""
    size = r"[\s_(\[,-]*(?:[nk]\s*=?\s*)?(\d{1,9})"
    match = re.fullmatch(
        rf"\s*([a-z]+?(?:[ _-]muller)?){size}(?!\d){size}[)\]\s]*(_\w+)?", name.lower()
    )
    if not match:
        return name
    family = "rm" if match[1].endswith("muller") else match[1]
    ours = f"{family}_{int(match[2])}_{int(match[3])}{match[4] or ''}"
    return _OTHER_NAMES.get(ours, ours)


def is_name(name: str) -> bool:
    """Whether this is spelled like a code's name, such as bch_127_64, rather than a path."""
    return name in _STANDARDS or _PATTERN.fullmatch(name) is not None


@functools.lru_cache(maxsize=64)
def construct(name: str) -> Code:
    """The code that a name stands for."""
    if name in _STANDARDS:
        return ldpc.quasi_cyclic(*_STANDARDS[name], name).with_message_positions("first")
    match = _PATTERN.fullmatch(name)
    code = match and _FAMILIES[match[1]](int(match[2]), int(match[3]), _Suffix(**match.groupdict()))
    if code is None or code.name != name.removesuffix("_seed0").removesuffix("_rv0"):
        raise InputError(
            f"there is no code {name}: ldpc_N_K names array codes, regular_N_K (3,6)-regular "
            "ones, rm_N_K Reed-Muller codes and nr_ldpc_N_K those of 5G; for any other, pass "
            "its matrix file"
        )
    return code


def identify(code: Code) -> str | None:
    """The name of the listed code with the same codewords, if there is one."""
    return name_of(code.n, code.k, code.codeword_fingerprint)


def with_codewords_of(code: Code) -> Code | None:
    """The code of the catalogue that has them: a listed one, or any of WiFi's."""
    for name in filter(None, (identify(code), f"wifi_{code.n}_{code.k}")):
        with contextlib.suppress(InputError):
            if (listed := construct(name)).has_same_codewords(code):
                return listed
    return None


def name_of(n: int, k: int, codeword_fingerprint: str) -> str | None:
    """`identify`, for a code known only from a result file."""
    sized = (name for name in NAMES if re.findall(r"\d+", name)[:2] == [str(n), str(k)])
    return next(
        (name for name in sized if construct(name).codeword_fingerprint == codeword_fingerprint),
        None,
    )


def lookalikes(code: Code) -> Iterator[Code]:
    """The 5G LDPC codes of the same sizes, with the other base graph or redundancy version."""
    match = _PATTERN.fullmatch(code.name)
    if not match or match[1] != "nr_ldpc":
        return
    versions = [match["number"]] if code.transmission.interleaved > 1 else "0123"
    for version, graph in itertools.product(versions, (1, 2)):
        with contextlib.suppress(InputError):
            other = construct(f"nr_ldpc_{match[2]}_{match[3]}_bg{graph}_rv{version}")
            if other != code:
                yield other
