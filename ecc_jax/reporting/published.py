"""Other people's figures, restated with their sources. None of them was measured here."""

from typing import Any, NamedTuple

from ecc_jax.codes import catalogue


class Published(NamedTuple):
    """A decoder's -ln(BER) over code bits, by Eb/N0."""

    decoder: str
    source: str
    figures: dict[float, float]


ML_SOURCE = "Helmling et al., Database of Channel Codes and ML Simulation Results"

# The codewords of the papers' MacKay (96,48) matrix, which users bring as a file.
_MACKAY_96_48 = "eff823b72c5b4d38"

# By (decoder, source) and code: -ln(BER) at 4, 5 and 6 dB.
_TABLES: dict[tuple[str, str], dict[str, tuple[float | None, ...]]] = {
    ("BP-5", "DDECC paper, table 1"): {
        "polar_64_32": (3.52, 4.04, 4.48),
        "polar_64_48": (4.15, 4.68, 5.31),
        "polar_128_64": (3.38, 3.8, 4.15),
        "polar_128_86": (3.8, 4.19, 4.62),
        "polar_128_96": (3.99, 4.41, 4.78),
        "ldpc_49_24": (5.3, 7.28, 9.88),
        "ldpc_121_60": (4.82, 7.21, 10.87),
        "ldpc_121_70": (5.88, 8.76, 13.04),
        "ldpc_121_80": (6.66, 9.82, 13.98),
        "mackay_96_48": (6.84, 9.4, 12.57),
        "ccsds_128_64": (6.55, 9.65, 13.78),
        "bch_63_36": (3.72, 4.65, 5.66),
        "bch_63_45": (4.08, 4.96, 6.07),
        "bch_63_51": (4.34, 5.29, 6.35),
    },
    ("BP-50", "DDECC paper, table 1"): {
        "polar_64_32": (4.26, 5.38, 6.5),
        "polar_64_48": (4.74, 5.94, 7.42),
        "polar_128_64": (4.1, 5.11, 6.15),
        "polar_128_86": (4.49, 5.65, 6.97),
        "polar_128_96": (4.61, 5.79, 7.08),
        "ldpc_49_24": (6.23, 8.19, 11.72),
        "bch_63_36": (4.03, 5.42, 7.26),
        "bch_63_45": (4.36, 5.55, 7.26),
        "bch_63_51": (4.5, 5.82, 7.42),
    },
    ("ECCT N=2 d=32", "DDECC paper, table 1"): {
        "polar_64_32": (4.27, 5.44, 6.95),
        "polar_64_48": (4.92, 6.46, 8.41),
        "polar_128_64": (3.51, 4.52, 5.93),
        "polar_128_86": (4.3, 5.58, 7.34),
        "polar_128_96": (4.56, 5.98, 7.93),
        "ldpc_49_24": (4.51, 6.07, 8.11),
        "ldpc_121_60": (3.88, 5.51, 8.06),
        "ldpc_121_70": (4.63, 6.68, 9.73),
        "ldpc_121_80": (5.27, 7.59, 10.08),
        "mackay_96_48": (4.95, 6.67, 8.94),
        "ccsds_128_64": (4.35, 6.01, 8.3),
        "bch_63_36": (3.79, 4.87, 6.35),
        "bch_63_45": (4.47, 5.88, 7.81),
        "bch_63_51": (4.6, 6.05, 8.05),
    },
    ("DDECC N=2 d=32", "DDECC paper, table 1"): {
        "polar_64_32": (5.99, 8.16, 10.9),
        "polar_64_48": (5.55, 7.67, 10.08),
        "polar_128_64": (5.37, 7.75, 10.51),
        "polar_128_86": (5.61, 7.76, 10.42),
        "polar_128_96": (5.6, 7.83, 10.56),
        "ldpc_49_24": (5.27, 7.38, 10.23),
        "ldpc_121_60": (4.48, 6.95, 10.65),
        "ldpc_121_70": (5.41, 8.22, 12.22),
        "ldpc_121_80": (6.12, 9.38, 13.25),
        "mackay_96_48": (6.18, 8.63, 11.53),
        "ccsds_128_64": (5.79, 8.48, 12.24),
        "bch_63_36": (4.71, 6.45, 8.72),
        "bch_63_45": (5.12, 7.16, 9.95),
        "bch_63_51": (5.09, 7.08, 9.87),
    },
    ("ECCT N=6 d=128", "ECCFM paper, table 1"): {
        "bch_63_36": (4.69, 6.48, 9.06),
        "bch_63_45": (5.47, 7.56, 10.51),
        "polar_64_32": (6.87, 9.21, 12.15),
        "polar_64_48": (6.21, 8.31, 10.85),
        "polar_128_64": (5.79, 8.45, 11.1),
        "polar_128_86": (6.29, 8.98, 12.82),
        "polar_128_96": (6.3, 9.04, 12.4),
        "ldpc_121_60": (5.12, 8.21, 12.8),
        "ldpc_121_70": (6.3, 10.11, 15.5),
        "ldpc_121_80": (7.27, 11.21, 17.02),
        "mackay_96_48": (7.37, 10.55, 14.72),
        "ccsds_128_64": (6.82, 10.6, 15.87),
    },
    ("DDECC N=6 d=128", "ECCFM paper, table 1"): {
        "bch_63_36": (5.02, 6.82, 9.88),
        "bch_63_45": (5.68, 8.08, 11.22),
        "polar_64_32": (7.04, 9.44, 12.7),
        "polar_64_48": (5.93, 8.0, 10.44),
        "polar_128_64": (7.71, 11.4, 13.85),
        "polar_128_86": (7.61, 10.5, 13.88),
        "polar_128_96": (7.14, 10.31, 13.66),
        "ldpc_121_60": (5.42, 9.11, 13.82),
        "ldpc_121_70": (6.91, 11.02, 17.15),
        "ldpc_121_80": (7.61, 11.89, 16.18),
        "mackay_96_48": (8.03, 12.44, 15.79),
        "ccsds_128_64": (7.77, 12.35, 17.22),
    },
    ("ECCFM N=6 d=128", "ECCFM paper, table 1"): {
        "bch_63_36": (5.0, 6.89, 9.76),
        "bch_63_45": (5.7, 8.03, 11.04),
        "polar_64_32": (7.55, 10.31, 13.8),
        "polar_64_48": (6.56, 8.78, 11.52),
        "polar_128_64": (8.01, 12.22, 16.71),
        "polar_128_86": (7.78, 11.21, 16.05),
        "polar_128_96": (7.21, 10.52, 14.32),
        "ldpc_121_60": (6.02, 9.94, 15.55),
        "ldpc_121_70": (7.35, 12.23, 17.6),
        "ldpc_121_80": (8.25, 13.33, 18.69),
        "mackay_96_48": (7.92, 12.25, 16.08),
        "ccsds_128_64": (7.95, 12.68, 17.01),
    },
    ("CrossMPT N=6 d=128", "ECCM paper, tables 1 and 4"): {
        "bch_31_16": (6.98, 9.25, 12.48),
        "bch_63_36": (5.03, 6.91, 9.37),
        "bch_63_45": (5.9, 8.2, 11.62),
        "bch_63_51": (5.78, 8.08, 11.41),
        "polar_64_32": (7.51, 9.97, 13.31),
        "polar_64_48": (6.51, 8.7, 11.31),
        "polar_128_86": (7.51, 10.83, 15.24),
        "polar_128_96": (7.15, 10.15, 13.13),
        "ldpc_49_24": (6.68, 9.52, 13.19),
        "ldpc_121_60": (5.74, 9.26, 14.78),
        "ldpc_121_80": (7.99, 12.75, 18.15),
        "mackay_96_48": (7.97, 11.77, 15.52),
    },
    ("ECCM N=8 d=128", "ECCM paper, tables 1 and 4"): {
        "bch_31_16": (7.26, 9.71, 12.66),
        "bch_63_36": (5.49, 7.52, 10.23),
        "bch_63_45": (7.01, 10.12, 14.26),
        "bch_63_51": (6.1, 8.77, 12.22),
        "polar_64_32": (7.84, 10.3, 13.4),
        "polar_64_48": (6.61, 8.61, 11.2),
        "polar_128_86": (8.05, 11.55, 15.65),
        "polar_128_96": (7.49, 10.45, 13.27),
        "ldpc_49_24": (6.71, 9.55, 13.25),
        "ldpc_121_60": (5.49, 8.87, 14.23),
        "ldpc_121_80": (7.81, 12.34, 18.35),
        "mackay_96_48": (7.98, 11.84, 15.7),
    },
    ("SB-ECC N=6 d=128", "SB-ECC paper, through a summary of it"): {
        "bch_63_45": (None, None, 13.17),
        "polar_128_64": (None, None, 16.94),
        "ldpc_121_80": (None, None, 20.42),
        "ldpc_121_70": (None, None, 19.24),
        "mackay_96_48": (None, None, 16.25),
    },
    ("SCL-32", "ECCM paper, table 4"): {
        "polar_64_48": (6.56, 8.85, 11.28),
        "polar_64_32": (8.13, 10.68, 14.07),
    },
    ("Berlekamp-Massey", "ECCM paper, table 3"): {
        "bch_63_45": (4.84, 6.42, 8.77),
        "bch_31_16": (4.06, 5.59, 7.12),
        "bch_63_36": (4.87, 7.08, 9.65),
    },
}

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
}
# fmt: on


def figures(code: dict[str, Any]) -> list[Published]:
    """What the papers report for a result's code on AWGN."""
    name = _benchmark_name(code)
    return [
        Published(
            *key, {4.0 + i: value for i, value in enumerate(table[name]) if value is not None}
        )
        for key, table in _TABLES.items()
        if name in table
    ]


def ml_curve(code: dict[str, Any]) -> dict[float, float]:
    """The maximum-likelihood FER on AWGN by Eb/N0; empty where none is published."""
    first, rates = _ML_CURVES.get(_benchmark_name(code), (0.0, ()))
    return {first + index / 2: rate for index, rate in enumerate(rates)}


def _benchmark_name(code: dict[str, Any]) -> str:
    """Goes by the codewords, since a user's file may be called anything."""
    fingerprint = code.get("codeword_fingerprint")
    if fingerprint == _MACKAY_96_48:
        return "mackay_96_48"
    return catalogue.name_of(code["n"], code["k"], str(fingerprint)) or ""
