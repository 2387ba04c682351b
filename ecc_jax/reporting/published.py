"""Other people's figures, restated with their sources. None of them was measured here."""

import functools
import math
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from ecc_jax.codes import catalogue

BER, FER = "-ln(BER)", "-ln(FER)"
ML_SOURCE = "Helmling et al., Database of Channel Codes and ML Simulation Results"

_FOLDER = Path(__file__).parent / "figures"
# The tables that compare whole decoders, by paper. A figure that two print is the first one's.
_MAIN_TABLES = {
    "ddecc": ("table 1",),
    "eccfm": ("table 1",),
    "eccm": ("table 1", "table 3", "table 4", "table 5", "table 6"),
    "sbecc": ("table 1",),
    "hyper_bp": ("table 1",),
}
_WITH_CRC = "polar_64_32_crc16"
# The codewords of the papers' random matrices, which users bring as files.
_FILES = {"eff823b72c5b4d38": "mackay_96_48", "f57330b2adc35113": "ldpc_204_102"}


class Published(NamedTuple):
    """A decoder's figures on one code by Eb/N0, or under None where they hold at any."""

    decoder: str
    source: str
    figures: dict[Any, float]
    quantity: str = BER
    lacking: tuple[float, ...] = ()
    """The Eb/N0 of the figures that the paper has, and that our copy of it garbles."""

    @property
    def family(self) -> str:
        """The decoder's name without its size."""
        return self.decoder.split(" N=")[0]

    @property
    def size(self) -> tuple[int, int]:
        """Its layers and its width; zeros unless its name has them."""
        found = re.search(r" N=(\d+) d=(\d+)", self.decoder)
        return (int(found[1]), int(found[2])) if found else (0, 0)


# By code: the first Eb/N0, and the FER from there in steps of 0.5 dB; about 100 errors a point.
# fmt: off
_ML_CURVES = {
    "bch_31_16": (0.0, (0.283, 0.215, 0.156, 0.0895, 0.0576, 0.0293, 0.0152, 0.00655, 0.00227,
        0.000625, 0.000231, 4.05e-05)),
    "bch_63_36": (0.0, (0.451, 0.315, 0.174, 0.102, 0.0448, 0.0145, 0.00392, 0.000986, 0.000142,
        2.09e-05)),
    "bch_63_45": (0.0, (0.633, 0.497, 0.37, 0.244, 0.145, 0.0735, 0.026, 0.00792, 0.00213,
        0.000475, 5.34e-05, 6.3e-06)),
    "bch_63_51": (0.0, (0.813, 0.719, 0.546, 0.433, 0.285, 0.155, 0.082, 0.0364, 0.0143, 0.00322,
        0.00069, 0.000105, 1.72e-05)),
    "polar_128_64": (0.0, (0.485, 0.305, 0.145, 0.0569, 0.0186, 0.00681, 0.0021, 0.000745,
        0.000182)),
    "ccsds_128_64": (1.0, (0.106, 0.034, 0.00877, 0.00117, 0.000132, 1.02e-05)),
    "mackay_96_48": (1.0, (0.172, 0.0675, 0.0256, 0.0091, 0.00239, 0.000621, 0.00018, 4.75e-05,
        1.8e-05, 4.1e-06, 9.4e-07)),
    "ldpc_121_60": (1.0, (0.117, 0.0311, 0.00857, 0.00113, 0.000143, 8.73e-06, 4.8e-07)),
    "ldpc_49_24": (1.0, (0.162, 0.101, 0.0508, 0.0201, 0.00686, 0.00231, 0.00071, 0.000176,
        5.21e-05)),
    "ldpc_121_70": (1.0, (0.217, 0.0888, 0.0258, 0.00546, 0.00109, 0.000177, 3.39e-05, 5.45e-06,
        5.9e-07)),
    "ldpc_121_80": (2.0, (0.0735, 0.0187, 0.00389, 0.000541, 6.67e-05, 6.27e-06, 4.5e-07)),
}
# fmt: on


def figures(code: dict[str, Any]) -> list[Published]:
    """What the papers' main tables report for a result's code on AWGN."""
    found: dict[tuple[object, ...], Published] = {}
    for paper, tables in _MAIN_TABLES.items():
        for table in tables:
            for entry in of_table(paper, table, benchmark_name(code)):
                found.setdefault((entry.decoder, *entry.figures.items()), entry)
    return list(found.values())


def named(
    entries: list[Published], name: str, sizes: Collection[tuple[Any, Any]]
) -> list[Published]:
    """A decoder at each of these sizes that is published, or else at its largest.

    Where several papers print it, the first with the most figures stands for all.
    """
    own = [entry for entry in entries if name in (entry.family, entry.decoder)]
    known = dict.fromkeys(entry.size for entry in own)
    largest = sorted(known, key=lambda size: size[0] * size[1] ** 2)[-1:]
    return [
        max((entry for entry in own if entry.size == size), key=lambda entry: len(entry.figures))
        for size in [size for size in known if size in sizes] or largest
    ]


def recent(code: dict[str, Any]) -> list[Published]:
    """What later work reports for a result's code on AWGN, as -ln(FER)."""
    name = benchmark_name(code)
    return [
        Published(
            row["decoder"],
            row["source"],
            {
                float(level): -math.log(rate)
                for level, rate in enumerate(row["codes"][name], row.get("first_level", 2))
            },
            FER,
        )
        for row in _read("recent")["rows"]
        if name in row["codes"]
    ]


def of_table(paper: str, table: str, code: str) -> list[Published]:
    """What one table of a paper has for a code, by its benchmark name."""
    document, entries = _read(paper), []
    for row in document["rows"]:
        if row["table"] == table and code in row["codes"]:
            levels: list[Any] = [float(level) for level in row.get("levels", (4, 5, 6))] or [None]
            cells = zip(levels, row["codes"][code], strict=True)
            known = {level: value for level, value in cells if not math.isnan(value)}
            source = document["source"].format(table=table)
            lacking = tuple(level for level in levels if level not in known)
            entries.append(
                Published(row["decoder"], source, known, row.get("quantity", BER), lacking)
            )
    return entries


def decoders() -> list[str]:
    """The names by which figures can be chosen: each decoder's, with and without its size."""
    rows = [
        row
        for paper in _MAIN_TABLES
        for row in _read(paper)["rows"]
        if row["table"] in _MAIN_TABLES[paper]
    ]
    entries = [Published(row["decoder"], "", {}) for row in (*rows, *_read("recent")["rows"])]
    return list(dict.fromkeys([*(it.family for it in entries), *(it.decoder for it in entries)]))


def source_of(paper: str) -> str:
    """Whose figures a file restates."""
    return str(_read(paper)["source"])


def tables() -> list[str]:
    """Every table that is restated here, as paper/table."""
    found = (f"{paper}/{row['table']}" for paper in _MAIN_TABLES for row in _read(paper)["rows"])
    return list(dict.fromkeys(found))


def ml_curve(code: dict[str, Any]) -> dict[float, float]:
    """The maximum-likelihood FER on AWGN by Eb/N0; empty where none is published."""
    first, rates = _ML_CURVES.get(benchmark_name(code), (0.0, ()))
    return {first + index / 2: rate for index, rate in enumerate(rates)}


def benchmark_name(code: dict[str, Any]) -> str:
    """The papers' name for a result's code. It goes by the codewords, whatever a file is called."""
    fingerprint = str(code.get("codeword_fingerprint"))
    with_crc = f"polar_{code['n']}_{code['k']}_crc16"
    if with_crc == _WITH_CRC and catalogue.construct(with_crc).codeword_fingerprint == fingerprint:
        return with_crc
    return _FILES.get(fingerprint) or catalogue.name_of(code["n"], code["k"], fingerprint) or ""


@functools.cache
def _read(paper: str) -> dict[str, Any]:
    """Only some papers have a PAPER_rerun beside them."""
    path = _FOLDER / f"{paper}.toml"
    return tomllib.loads(path.read_text()) if path.exists() else {"rows": []}
