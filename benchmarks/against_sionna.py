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
from ecc_jax.codes import gf2, polar_codes

Peer = Callable[[Any], Any]
Modes = dict[str, tuple[Peer, int]]
"""Ways to run a Sionna decoder, each with its batch size."""

_TIMED_FRAMES, _CHECKED_FRAMES = 4096, 32_768


def decoders() -> Iterator[list[str]]:
    """Frames a second at 4 dB."""
    yield timing.HEADER
    ldpc, bch, polar = map(codes.get, ("ldpc_121_80", "bch_63_45", "polar_128_64"))
    yield _compare(classical.bp(ldpc, 50), 1_000_000, _belief_propagation(ldpc))
    ordered = OSDecoder(bch.generator.astype(int), t=2)
    yield _compare(classical.osd(bch, 2), 1_000_000, _modes(ordered, compiled_sizes=(64, 256)))
    yield _compare(classical.scl(polar, 8), 100_000, _list_decoding(polar))


def _modes(peer: Peer, compiled_sizes: tuple[int, ...] = (256,)) -> Modes:
    compiled = torch.compile(peer, dynamic=False)
    modes = {f"eager, batch {size}": (peer, size) for size in (64, 256, 1024)}
    return modes | {f"compiled, batch {size}": (compiled, size) for size in compiled_sizes}


def _belief_propagation(code: ecc_jax.Code) -> Modes:
    """With "boxplus", the faster of Sionna's two exact check rules."""
    build = functools.partial(LDPCBPDecoder, code.parity_check.astype(int), cn_update="boxplus")
    two_iterations = torch.compile(build(num_iter=2, return_state=True), dynamic=False)

    def in_pieces(logits: Any) -> Any:
        messages = None
        for _ in range(25):
            bits, messages = two_iterations(logits, msg_v2c=messages)
        return bits

    return _modes(build(num_iter=50)) | {"compiled in pieces, batch 256": (in_pieces, 256)}


def _list_decoding(code: ecc_jax.Code) -> Modes:
    """Sionna's polar codes are ours without the bit reversal, and it returns u, not x."""
    order = polar_codes.bit_reversal(code.n)
    used = gf2.polar_transform(code.generator[:, order]).any(axis=0)
    rows = gf2.polar_transform(np.eye(code.n, dtype=np.uint8))[used][:, order]
    generator = torch.tensor(rows).float()

    def as_ours(peer: Peer) -> Peer:
        return lambda logits: peer(logits[:, order]) @ generator % 2

    modes = _modes(PolarSCLDecoder(np.flatnonzero(~used), code.n, list_size=8))
    return {mode: (as_ours(peer), size) for mode, (peer, size) in modes.items()}


def _compare(decoder: ecc_jax.Decoder, our_frames: int, modes: Modes) -> list[str]:
    # Sionna's decoders share one entry point, whose compilations would add up past torch's limit.
    torch.compiler.reset()
    sent, signal, sigma = timing.transmission(decoder.code, 4, _CHECKED_FRAMES)
    logits = torch.tensor(-2 * signal / sigma**2)  # our LLRs, negated

    def decide(mode: str, frames: int) -> Any:
        peer, size = modes[mode]
        with torch.no_grad():
            return torch.cat([peer(part) for part in logits[:frames].split(size)]).numpy()

    def work(mode: str) -> float:
        return len(decide(mode, _TIMED_FRAMES))

    mode, timings = timing.against_fastest(
        timing.sweeping(decoder, 4, our_frames),
        {mode: functools.partial(work, mode) for mode in modes},
        # g++ 12 crashes on some of the programs that torch writes.
        tolerated=(torch._dynamo.exc.BackendCompilerFailed,),
    )
    words = ecc_jax.decode(decoder, signal, ebn0_db=4).bits, decide(mode, _CHECKED_FRAMES)
    errors = " / ".join(str((word != sent).any(axis=1).sum()) for word in words)
    check = f"{(words[0] == words[1]).all(axis=1).mean():.2%} alike; frame errors {errors}"
    return timing.row(f"{decoder.describe()['name']}, {decoder.code.name} ({mode})", timings, check)
