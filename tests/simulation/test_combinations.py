"""Decoders by wrappers by links by rate matching: each pair at least once, against an oracle."""

import itertools
import json
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import Code, InputError, Result, codes
from tests import oracle
from tests.helpers import THOROUGH, as_flags, counts

FRAMES = 4000


def loses_three(key, bits, sigma):
    gain = jnp.arange(len(bits)) >= 3
    signal = gain * (1 - 2.0 * bits + sigma * jax.random.normal(key, bits.shape))
    return signal, 2 * signal / sigma**2


def flips_the_weakest(llr, code):
    fails = code.syndrome(llr < 0).any()
    return (llr < 0) ^ (fails & (jnp.arange(code.n) == jnp.argmin(jnp.abs(llr))))


DECODERS = {
    "hard": ("bch_15_7", "hard", {}),
    "bp": ("bch_15_7", "bp", {"iterations": 5}),
    "min_sum": ("bch_15_7", "bp", {"iterations": 5, "check_rule": "offset_min_sum"}),
    "osd": ("bch_15_7", "osd", {"order": 1}),
    "ml": ("polar_16_8_natural", "ml", {}),
    "near_ml": ("bch_15_7", "near_ml", {}),
    "bm": ("bch_15_7", "bm", {}),
    "scl": ("polar_16_8_natural", "scl", {"list_size": 2}),
    "network": ("hamming_7_4", "network", {}),
    "own": ("bch_15_7", "own", {}),
}
WRAPPERS = {
    "alone": {},
    "fixed": {"early_exit": False},
    "retries": {"attempts": 3, "residual_passes": 1, "perturbation": 0.2},
    "fallback": {"osd_order": 1},
    "both": {"attempts": 2, "perturbation": 0.1, "agreement": 2, "osd_order": 0},
}
LINKS = {
    "awgn": {"channel": "awgn"},
    "rayleigh": {"channel": "rayleigh"},
    "known": {"channel": "rayleigh", "fading_known": True},
    "qpsk": {"channel": "rayleigh", "modulation": "qpsk"},
    "qam16": {"channel": "awgn", "modulation": "qam16"},
    "qam64": {"channel": "rayleigh", "modulation": "qam64"},
    "bsc": {"channel": "bsc"},
    "bec": {"channel": "bec"},
    "lossy": {"channel": f"{__name__}:loses_three"},
}
SENT = {
    "whole": np.arange,
    "punctured": lambda n: np.delete(np.arange(n), 1),
    "repeated": lambda n: np.arange(n + 5) % n,
}
REFUSED = {"network", "known"}


def covering():
    """A seeded, greedy list in which every two choices meet, but for the two that are refused."""
    every = itertools.product(DECODERS, WRAPPERS, LINKS, SENT)
    pairs = {case: set(itertools.combinations(case, 2)) for case in every if not {*case} > REFUSED}
    order = random.Random(0).sample(sorted(pairs), len(pairs))
    left, chosen = set().union(*pairs.values()), []
    while left:
        chosen.append(max(order, key=lambda case: len(pairs[case] & left)))
        left -= pairs[chosen[-1]]
    return chosen


CASES = covering() if THOROUGH else random.Random(1).sample(covering(), 1)


def decoder_of(name, wrapper, sending, workdir):
    code, kind, options = DECODERS[name]
    whole = codes.get(code)
    source = Code(whole.parity_check, generator=whole.generator, sent=SENT[sending](whole.n))
    source = whole if sending == "whole" else source
    if kind == "network":
        source = ecc_jax.load(workdir).with_code(source)
    elif kind == "own":
        source = ecc_jax.as_decoder(flips_the_weakest, source)
    return ecc_jax.make_decoder(source, kind, **options | WRAPPERS[wrapper])


def margin(rate):
    """Four standard deviations of the difference of two estimates."""
    return 4 * (2 * (rate * (1 - rate) + 1 / FRAMES) / FRAMES) ** 0.5


@pytest.mark.filterwarnings("ignore:.*(which is not ML|shown to be near ML)")
@pytest.mark.parametrize(("name", "wrapper", "link", "sending"), CASES)
def test_a_combination_counts_right(run, workdir, name, wrapper, link, sending):
    if (name, wrapper, sending) == ("near_ml", "fixed", "repeated"):
        with pytest.raises(InputError, match="near_ml's chains have no fixed length"):
            decoder_of(name, wrapper, sending, workdir)
        wrapper = "alone"
    decoder = decoder_of(name, wrapper, sending, workdir)
    keywords, erases = LINKS[link], link == "bec"
    axis, levels = ("probability", [0.5, 0.25]) if erases else ("ebn0_db", [2, 6])
    code, rule = decoder.code, {"min_frames": FRAMES, "max_frames": FRAMES}
    swept = ecc_jax.sweep(decoder, **{axis: levels} | keywords | rule)
    noisy, quiet = map(swept.at, levels)
    assert quiet.fer.estimate < noisy.fer.estimate

    frames = oracle.simulate(code.generator, SENT[sending](code.n), keywords, levels[0], FRAMES)
    fer, limit = noisy.fer.estimate, frames.ml_fer
    assert noisy.ml_bound.estimate - margin(limit) < limit < fer + margin(limit)
    if name in ("ml", "near_ml") and not link.startswith("qam"):
        assert fer < limit + margin(limit)

    rates = ecc_jax.error_rates(
        decoder, jax.random.key(0), frames=FRAMES, **{axis: levels} | keywords
    )
    # Its frames are the sweep's only on the axis of Eb/N0, and to rounding, which reseeds a retry.
    is_exact = not erases and "perturbation" not in WRAPPERS[wrapper]
    assert rates.fer[0] == pytest.approx(fer, abs=2 / FRAMES if is_exact else margin(fer))

    reading = {"kind": "llr"} if frames.signal is None else {"channel": link}
    reading |= {} if erases else {"ebn0_db": levels[0]}
    received = frames.llr if frames.signal is None else frames.signal
    decoded = ecc_jax.decode(decoder, received, diagnose=False, **reading)
    is_wrong = (decoded.bits != frames.codewords) | (erases & (decoded.belief == 0))
    assert np.mean(is_wrong.any(axis=1) | frames.is_ambiguous) == pytest.approx(
        fer, abs=margin(fer)
    )

    if sending == "whole":
        _, kind, options = DECODERS[name]
        spelled = {"network": workdir, "own": f"{__name__}:flips_the_weakest"}.get(kind, kind)
        points = {axis.removesuffix("_db"): ",".join(map(str, levels))}
        flags = options | WRAPPERS[wrapper] | keywords | rule | points
        run(
            "evaluate",
            f"--decoder={spelled}",
            f"--code={code.name}",
            "--output=r.json",
            *as_flags(flags),
        )
        stored = Result.load("r.json")
        assert (stored.decoder, counts(stored)) == (swept.decoder, counts(swept))


def test_different_decoders_never_share_a_record(workdir):
    made = [decoder_of(*pair, "whole", workdir) for pair in itertools.product(DECODERS, WRAPPERS)]
    assert len({json.dumps(decoder.record(), sort_keys=True) for decoder in made}) == len(made)


def test_what_cannot_be_supported_is_refused_by_name(workdir):
    for wrapper in WRAPPERS:
        with pytest.raises(InputError, match="fading_known applies only to classical decoders"):
            ecc_jax.sweep(decoder_of("network", wrapper, "whole", workdir), **LINKS["known"])
