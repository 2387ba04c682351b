"""BP, OSD and SC-list at 4 dB against Sionna, in the fastest of its modes."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPCBPDecoder
from sionna.phy.fec.linear import OSDecoder
from sionna.phy.fec.polar import PolarSCLDecoder

import ecc_jax
from benchmarks import timing
from ecc_jax import classical, codes
from ecc_jax.codes import polar_codes

Peer = Callable[[Any], Any]


def decoders() -> Iterator[list[str]]:
    """Frames a second. Sionna's logits are our LLRs negated."""
    ldpc, bch, polar = map(codes.get, ("ldpc_121_80", "bch_63_45", "polar_128_64"))
    yield timing.HEADER
    sum_product = LDPCBPDecoder(ldpc.parity_check.astype(int), cn_update="boxplus", num_iter=50)
    yield _compare(classical.bp(ldpc, 50), sum_product, 4096, 400_000, (256, 2048), compiled=(256,))
    ordered = OSDecoder(bch.generator.astype(int), t=2)
    yield _compare(classical.osd(bch, 2), ordered, 4096, 400_000, (32, 256), compiled=(256,))

    # Sionna's polar codes are ours without the bit reversal, and it returns u, not x.
    order = polar_codes.bit_reversal(polar.n)
    used = polar_codes.transform(polar.generator[:, order]).any(axis=0)
    rows = torch.tensor(
        polar_codes.transform(np.eye(polar.n, dtype=np.uint8))[used][:, order]
    ).float()
    lists = PolarSCLDecoder(np.flatnonzero(~used), polar.n, list_size=8)
    yield _compare(
        classical.scl(polar, 8),
        lambda logits: lists(logits[:, order]) @ rows % 2,
        4096,
        100_000,
        (256, 1024),
        compiled=(),
    )


def _compare(
    decoder: ecc_jax.Decoder,
    peer: Peer,
    their_frames: int,
    our_frames: int,
    eager: tuple[int, ...],
    compiled: tuple[int, ...],
) -> list[str]:
    sent, signal, sigma = timing.transmission(decoder.code, 4, their_frames)
    logits = torch.tensor(-2 * signal / sigma**2)
    modes = {f"eager, batch {size}": (peer, size) for size in eager}
    modes |= {f"compiled, batch {size}": (torch.compile(peer), size) for size in compiled}

    def decide(mode: str) -> Any:
        function, size = modes[mode]
        with torch.no_grad():
            return torch.cat([function(part) for part in logits.split(size)]).numpy()

    def work(mode: str) -> float:
        return len(decide(mode))

    mode, theirs = timing.fastest((mode, functools.partial(work, mode)) for mode in modes)
    timings = timing.interleave(timing.sweeping(decoder, 4, our_frames), theirs)
    words = ecc_jax.decode(decoder, signal, ebn0_db=4).bits, decide(mode)
    errors = " / ".join(str((word != sent).any(axis=1).sum()) for word in words)
    check = f"{(words[0] == words[1]).all(axis=1).mean():.1%} alike; frame errors {errors}"
    return timing.row(
        f"{decoder.describe()['name']}, {decoder.code.name} ({mode})", timings, check=check
    )
