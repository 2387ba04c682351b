"""What decoding a few frames shows, where the checks alone cannot tell."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from ecc_jax.codes import Code
from ecc_jax.codes.hidden import trials
from ecc_jax.receiving.arrangement import Block

Decode: TypeAlias = Callable[[Block], Bool[np.ndarray, "frames n"]]
"""The user's decoder, from frames of all n positions to bits."""

_FEW_FRAMES, _MOST_FRAMES = 8, 128
_USUAL_SUCCESS = 0.25
"""The least share of frames that a decoder is expected to correct."""


def evidence_of_codewords(code: Code, soft: Block, bits_per_symbol: int) -> float:
    """A lower bound on the log-likelihood ratio of codewords to random words, for frames as sent.

    One codeword's share of that ratio is enough, so min-sum's answer gives a bound. Unlike the
    checks, it still tells where each of them holds a punctured bit.
    """
    soft = soft[:_FEW_FRAMES].clip(-0.999, 0.999)
    llr = code.transmission.in_place(2 * np.arctanh(soft), bits_per_symbol)
    received = np.rint(trials.UNIT * llr.T / 4).clip(-255, 255).astype(np.int16)
    belief = trials.beliefs(code.checks, trials.FACTORS[1], received).T
    signs = 1 - 2.0 * code.transmitted(belief < 0, bits_per_symbol)
    ratios = np.log1p(soft * signs).sum(axis=1) - code.k * np.log(2)
    # The zero codeword belongs to every code.
    is_found = ~code.syndrome(belief < 0).any(axis=1) & (belief < 0).any(axis=1)
    return float(np.sum(np.logaddexp(np.where(is_found, ratios, -np.inf), 0) - np.log(2)))


def decode_like_random_words(code: Code, decode: Decode, frames: Block) -> bool:
    """Whether hard decisions surely end no nearer to a codeword than random ones do.

    Hard decisions do not show their noise. Near a decoder's limit, dense checks fail half the
    time, and only decoding tells such frames from those of another code.
    """
    frames = frames[:_MOST_FRAMES]
    random = np.random.RandomState(0).choice([-1, 1], (_MOST_FRAMES, code.n)) * ~code.punctured
    given, usual = np.split(_distances(code, decode, np.vstack([frames, random])), [len(frames)])
    limit = np.sort(usual)[len(usual) * 2 // 3]
    if limit == usual.min() < np.inf:  # as for a perfect code, where every word is near one
        return False
    near, chance = np.sum(given < limit), (np.sum(usual < limit) + 0.5) / (len(usual) + 1)
    expected, far = chance + _USUAL_SUCCESS * (1 - chance), len(given) - near
    ratio = near * np.log(chance / expected) + far * np.log((1 - chance) / (1 - expected))
    return bool(ratio > 3 and scipy.special.bdtrc(near - 1, len(given), chance) > 1e-2)


def _distances(code: Code, decode: Decode, frames: Block) -> Float[np.ndarray, "frames"]:
    bits = decode(frames.astype(np.float32))
    flips = np.sum((bits != (frames < 0)) & (frames != 0), axis=1)
    return np.where(code.syndrome(bits).any(axis=1), np.inf, flips)
