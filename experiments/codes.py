"""Lists the catalogue, or describes the codes and matrix files that you name.

usage: ecc-jax codes [NAME_OR_FILE ...] [--alist=F]
"""

import sys

from absl import flags

from ecc_jax import codes
from ecc_jax.codes import Code, catalogue, weights
from ecc_jax.errors import InputError
from ecc_jax.models import shipped
from ecc_jax.reporting import markup
from ecc_jax.reporting.comparison import printable
from experiments.support import code_flags, terminal
from experiments.support.command import Flags, check_outputs, command, define_overwrite

_LISTED_WEIGHTS = 4
_NOTES = [
    "Other sizes work too, such as bch_127_64, polar_256_128_crc16 or regular_120_60_seed3.",
    "nr_ldpc_N_K and nr_polar_N_K are 5G's codes that send N bits for K; n counts H's columns.",
    "wifi_N_K has N = 648, 1296 or 1944 and the rate 1/2, 2/3, 3/4 or 5/6.",
    "ldpc_* are array codes. regular_* are our own seeded (3,6)-regular codes, not the papers'",
    "MacKay(96,48), LDPC(204,102) and LDPC(408,204): for those, pass their files.",
]


def define(values: Flags) -> None:
    """Adds the flags."""
    code_flags.define(values, "A name or file to describe; the same as naming it bare.")
    flags.DEFINE_string("alist", None, "Also write the code's H to this alist file.", values)
    define_overwrite(values)


def run(values: Flags, *names: str) -> None:
    """Lists or describes."""
    names = (*names, values.code) if values.code else names
    if values.alist and len(names) != 1:
        raise InputError("--alist needs exactly one code")
    if (values.punctured or values.shortened) and not names:
        raise InputError("--punctured and --shortened need a code")
    check_outputs(values, [values.alist], names)
    if not names:
        rows = [
            [
                code.name,
                *map(str, (code.n, code.k, code.m)),
                f"{code.rate:.3f}",
                " ".join(
                    paper or "ours"
                    for paper in (None, *shipped.KINDS)
                    if code.name in shipped.names(paper)
                ),
            ]
            for code in map(codes.get, codes.NAMES)
        ]
        terminal.say(
            markup.terminal(
                markup.Table(["name", "n", "k", "rows", "rate", "pretrained"], rows, _NOTES)
            )
        )
    for code in (code_flags.read(values, name) for name in names):
        terminal.say("\n".join(f"{label}: {value}" for label, value in _facts(code).items()))
        if values.alist:
            codes.write_alist(code, values.alist)


def _facts(code: Code) -> dict[str, object]:
    facts = code.facts() | {"name": printable(code.name)}
    if (known := catalogue.identify(code)) not in (None, code.name):
        facts["same codewords as"] = known
    try:
        first, *others = weights.distribution(code)
    except InputError as error:
        return facts | {"minimum distance": f"not known, since {error}"}
    counts = {weight: count for weight, count in enumerate([first - 1, *others]) if count}
    listed = [f"A_{weight} = {counts[weight]:,}" for weight in list(counts)[:_LISTED_WEIGHTS]]
    return facts | {"minimum distance": min(counts), "first weights": ", ".join(listed)}


main = command(__doc__, define, run, takes_arguments=True)

if __name__ == "__main__":
    sys.exit(main())
