"""The checks that our own parts pass, for the tests of yours. Each raises AssertionError."""

import tempfile
from typing import Any

import jax
import numpy as np

from ecc_jax import channels, classical, codes, storage
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.decoding.user_decoder import as_decoder
from ecc_jax.models.loading import load
from ecc_jax.runtime import isolation
from ecc_jax.training.train import train

__all__ = ["check_channel", "check_decoder", "check_training"]

_SMALL_RUN: dict[str, Any] = {
    "log_every": 10,
    "num_layers": 1,
    "width": 8,
    "num_heads": 2,
    "steps": 120,
    "learning_rate": 0.01,
}
# Strong noise, so that even a network that starts out as BP has something to learn.
_NOISE: dict[str, dict[str, Any]] = {
    "direct": {"train_ebn0": [-3]},
    "ddecc": {"variance_step": 0.3},
    "eccfm": {"variance_step": 0.3},
}


def check_training(code: Code | storage.PathLike = "hamming_7_4", **settings: Any) -> None:
    """A short run lowers its loss, loads as it was saved, and decodes each frame on its own.

    Pass your `backbone`, `method` or `channel`, and any other settings that it needs.
    """
    method, losses = settings.get("method", "direct"), []
    noise = _NOISE.get(method, {}) if isinstance(method, str) else {}
    with tempfile.TemporaryDirectory() as folder:
        trained = train(
            code,
            folder,
            callback=lambda now, _: losses.append(now.loss),
            progress=False,
            **_SMALL_RUN | noise | settings,
        )
        loaded = load(folder, backbone=settings.get("backbone"), method=settings.get("method"))
    first, last = losses[0], np.mean(losses[-3:])
    require(last < first - 0.05 * abs(first), f"the loss went only from {first:.3g} to {last:.3g}")
    same = jax.tree.leaves(jax.tree.map(np.array_equal, trained.weights, loaded.weights))
    require(all(same) and loaded.settings == trained.settings, "the loaded model differs")
    _check_frames_are_independent(loaded.decoder())


def check_decoder(decoder: Any, code: Code | storage.PathLike | None = None) -> None:
    """It decodes each frame on its own, and errs less than hard decisions on random codewords."""
    decoder = as_decoder(decoder, code)
    _check_frames_are_independent(decoder)
    sent, signal, sigma = _frames(decoder.code, 5, 512)
    ours = np.any(jax.jit(decoder)(signal, sigma).bits != sent, axis=1).sum()
    hard = np.any(classical.hard(decoder.code)(signal).bits != sent, axis=1).sum()
    require(ours < hard, f"at 5 dB it got {ours} frames of 512 wrong, and hard decisions {hard}")


@isolation.usual_arithmetic()
def check_channel(
    channel: Any, code: Code | storage.PathLike = "hamming_7_4", modulation: str = "bpsk"
) -> None:
    """It is finite, follows its key and sigma, sends 0 as positive, and has calibrated LLRs."""
    row, code = channels.get(channel, modulation), codes.get(code)
    frames = 2**18 // code.n
    sent = _frames(code, 0, frames)[0].astype(bool)
    keys = jax.random.split(jax.random.key(0), frames)
    send = jax.jit(lambda sigma: jax.vmap(row.send, (0, 0, None))(keys, sent, sigma))
    noisy, quiet = send(np.float32(0.8)), send(np.float32(0.3))
    require(np.isfinite(noisy.signal).all(), "the signal is not finite")
    flips = [np.mean((output.signal <= 0) != sent) for output in (quiet, noisy)]
    require(flips[0] < 0.5, f"{flips[0]:.0%} of the signs are wrong; bit 0 is sent as +1")
    require(flips[0] < flips[1], "a larger sigma does not give more flips")
    errors = (np.asarray(noisy.signal) <= 0) != sent
    require(len(np.unique(errors, axis=0)) > 2, "every key gives the same flips")
    if row.part and noisy.llr is None:
        return
    llr = Link(row).received(code, noisy, np.full(frames, 0.8, np.float32)).llr  # type: ignore[arg-type]
    soft = np.tanh(np.asarray(llr, float) / 2) * (1 - 2.0 * sent)
    # For true LLRs, and no others of the same signs, the soft bit's mean equals its mean square.
    excess = np.mean(soft**2 - soft, axis=1)
    require(
        abs(excess.mean()) <= 5 * excess.std() / frames**0.5 + 1e-4,
        f"the LLRs are too {'large' if excess.mean() > 0 else 'small'} for log p(0) / p(1)",
    )


def _check_frames_are_independent(decoder: Decoder) -> None:
    code = decoder.code
    _, signal, sigma = _frames(code, 1, 24)
    decode = jax.jit(lambda decoder, y: decoder(y.reshape(2, 3, 4, -1), sigma))
    usual = decode(decoder, signal)
    require(np.isfinite(usual.belief).all(), "the beliefs are not finite")
    hard = classical.hard(code)(signal).bits
    stepped = code.syndrome(hard).any(axis=1) | (not decoder.early_exit)
    require(np.array_equal(usual.steps.ravel() > 0, stepped), "the wrong frames took steps")
    others = np.vstack([signal[:12], 3 * signal[::-1][:12] - 1])
    first, again = (each.belief[0] for each in (usual, decode(decoder, others)))
    require(np.allclose(first, again, 1e-3, 1e-3), "a frame's result depends on the other frames")


def _frames(code: Code, ebn0_db: float, count: int) -> tuple[Any, Any, float]:
    random, sigma = np.random.default_rng(0), channels.noise_sigma(ebn0_db, code.rate)
    sent = code.encode(random.integers(0, 2, (count, code.k)))
    symbols = 1 - 2.0 * code.transmitted(sent)
    return sent, (symbols + sigma * random.normal(size=symbols.shape)).astype(np.float32), sigma


def require(holds: Any, otherwise: str) -> None:
    """An `assert` that `python -O` does not remove."""
    if not holds:
        raise AssertionError(otherwise)
