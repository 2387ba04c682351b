"""Whole 5G links with 16-QAM against Sionna's own: encoder, mapper, noise, demapper and BP."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import scipy.stats
import torch
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.utils import ebnodb2no

import ecc_jax
from benchmarks import timing

_ITERATIONS, _BITS_A_SYMBOL = 20, 4


def links() -> Iterator[list[str]]:
    """Frames a second of BP-20 with 16-QAM, both sides drawing their own; and the block errors."""
    config.seed = timing.SEED
    yield timing.HEADER
    yield _compare(128, 64, 6.0, 4096)
    yield _compare(1024, 512, 4.6, 1024)


def _compare(n: int, k: int, ebn0_db: float, frames: int) -> list[str]:
    torch.compiler.reset()
    decoder = ecc_jax.classical.bp(f"nr_ldpc_{n}_{k}", _ITERATIONS)
    points, theirs = [], []

    def ours() -> float:
        rule: Any = {"min_frames": 25 * frames, "max_frames": 25 * frames, "seed": timing.SEED}
        points.extend(ecc_jax.sweep(decoder, ebn0_db, modulation="qam16", **rule).points)
        return points[-1].frames

    def peer(link: Callable[[int], int], batch: int) -> float:
        with torch.no_grad():
            theirs.append(sum(link(batch) for _ in range(frames // batch)))
        return frames

    modes = {
        f"{mode}, batch {batch}": functools.partial(peer, _link(n, k, ebn0_db, mode), batch)
        for mode, batch in (
            ("eager", frames // 16),
            ("eager", frames // 4),
            ("compiled", frames // 16),
        )
    }
    mode, timings = timing.against_fastest(ours, modes)
    test = scipy.stats.binomtest(sum(theirs), len(theirs) * frames)
    rates = points[-1].message_fer, (test.statistic, *test.proportion_ci())
    check = " / ".join("{:.4f} [{:.4f}, {:.4f}]".format(*rate) for rate in rates)
    return timing.row(f"{decoder.code.name}, {ebn0_db} dB ({mode})", timings, check)


def _link(n: int, k: int, ebn0_db: float, mode: str) -> Callable[[int], int]:
    """A function that sends a batch and counts its block errors."""
    encoder = LDPC5GEncoder(k, n, num_bits_per_symbol=_BITS_A_SYMBOL)
    source, mapper, channel = BinarySource(), Mapper("qam", _BITS_A_SYMBOL), AWGN()
    demapper, noise = (
        Demapper("app", "qam", _BITS_A_SYMBOL),
        ebnodb2no(ebn0_db, _BITS_A_SYMBOL, k / n),
    )
    # In pieces, which compile quickly.
    piece = 2 if mode == "compiled" else _ITERATIONS
    decoder = LDPC5GDecoder(encoder, cn_update="boxplus", num_iter=piece, return_state=True)
    decoder = torch.compile(decoder, dynamic=False) if mode == "compiled" else decoder

    def send(batch: int) -> int:
        bits, messages = source([batch, k]), None
        logits = demapper(channel(mapper(encoder(bits)), noise), noise)
        for _ in range(_ITERATIONS // piece):
            decided, messages = decoder(logits, msg_v2c=messages)
        return int((decided != bits).any(dim=1).sum())

    return send
