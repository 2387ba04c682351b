"""Answers that were wrong where two features meet, against peeling, rank and enumeration."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import Code, Result, Settings, classical, codes
from ecc_jax.config.networks import network_of
from ecc_jax.methods.batches import draw
from ecc_jax.simulation import pure
from experiments import evaluate
from experiments.support import decoders
from experiments.support.command import parse
from tests.helpers import codebook

HAMMING = codes.get("hamming_7_4")
FRAMES = {"min_frames": 4000, "max_frames": 4000}


def on_the_bec(decoder, probability, **keywords):
    return ecc_jax.sweep(decoder, channel="bec", probability=probability, **FRAMES | keywords)


def erasure_patterns(n, probability):
    erased = np.arange(2**n)[:, None] >> np.arange(n) & 1 == 1
    return erased, np.where(erased, probability, 1 - probability).prod(axis=1)


def test_near_ml_fills_in_every_erasure_that_can_be():
    result = on_the_bec(classical.near_ml("ldpc_49_24"), [0.1, 0.05])
    # Its lightest words have 8 bits, and all 8 of one are erased far less than once in 1e5.
    assert [point.frame_errors for point in result.points] == [0, 0]


@pytest.mark.parametrize("retries", [{"residual_passes": 1}, {"attempts": 2, "perturbation": 0.1}])
def test_retries_turn_no_open_bit_into_a_guess(retries):
    # Only with every check in H can no automorphism peel more than the identity.
    checks = (
        codebook(Code(HAMMING.generator))[1:] if "perturbation" in retries else HAMMING.parity_check
    )
    erased, chances = erasure_patterns(7, 0.35)
    for _ in range(7):
        lone = checks[None] * ((erased @ checks.T) == 1)[:, :, None]
        erased = erased & ~lone.any(axis=1)
    peeled = chances @ erased.mean(axis=1)
    decoder = ecc_jax.with_retries(classical.bp(Code(checks), 10), **{"attempts": 1} | retries)
    [point] = on_the_bec(decoder, 0.35).points
    assert point.ber.low < peeled < point.ber.high


def test_a_message_bit_is_wrong_exactly_where_the_erasures_leave_it_open():
    code = codes.get("polar_8_4_natural")
    assert code.recovery is not None
    words, (erased, chances) = codebook(code), erasure_patterns(8, 0.5)
    hidden = ~((words[None] == 1) & ~erased[:, None]).any(axis=2)
    is_open = (hidden[:, :, None] & (code.message(words) == 1)).any(axis=1)
    [point] = on_the_bec(classical.ml(code), 0.5, min_frames=20_000, max_frames=20_000).points
    assert point.message_ber.estimate == pytest.approx(chances @ is_open.mean(axis=1), abs=0.008)


def test_where_bits_share_a_symbol_there_is_no_ml_bound_and_no_ml(tmp_path):
    path = tmp_path / "r.json"
    with pytest.warns(UserWarning, match="which is not ML"):
        result = ecc_jax.sweep(classical.ml(HAMMING), 4, modulation="qam64", output=path, **FRAMES)
    assert result.at(4).frame_errors > 100
    assert result.at(4).ml_bound.estimate == 0
    stored = json.loads(path.read_text())
    stored["points"][0]["streams"][0]["likelier"], stored["format"] = 100, 2
    path.write_text(json.dumps(stored))
    assert Result.load(path).at(4).ml_bound.estimate == 0


def test_a_users_channel_is_given_only_the_bits_that_are_sent():
    def flips_the_first(key, bits, sigma):
        assert bits.shape == (6,)
        return (1 - 2.0 * bits).at[0].multiply(-1)

    code = Code(HAMMING.parity_check, punctured=np.arange(7) == 0)
    [point] = ecc_jax.sweep(classical.hard(code), 4, channel=flips_the_first, **FRAMES).points
    assert point.frame_errors == point.frames


def test_a_kept_decoder_follows_a_global_that_changes():
    sign = {"now": 1.0}
    decoder = ecc_jax.as_decoder(lambda llr: sign["now"] * llr, HAMMING)
    frame = np.array([-1.0, 1, 1, 1, 1, 1, 1])

    def answers():
        bits = ecc_jax.decode(decoder, frame, kind="llr", diagnose=False).bits
        return ecc_jax.sweep(decoder, 0, **FRAMES).at(0).bit_errors, bits.sum()

    before = answers()
    sign["now"] = -1.0
    after = answers()
    assert after[0] > 2 * before[0]
    assert (before[1], after[1]) == (1, 6)


def test_error_rates_reads_a_file_that_has_changed(tmp_path):
    def unchanged(llr):
        return llr

    path, rates = tmp_path / "H.alist", []
    for code in (HAMMING, Code([[1, 1, 0], [0, 1, 1]])):
        codes.write_alist(code, path)
        rates.append(ecc_jax.error_rates(unchanged, jax.random.key(0), 0.0, 4000, code=path).ber)
    assert rates == [pytest.approx(0.1425, abs=0.01), pytest.approx(0.2071, abs=0.01)]


def test_error_rates_meets_the_frames_of_a_sweep_past_16_db():
    levels, decoder = [16.2, 16.3, 16.7], classical.hard(HAMMING)
    swept = ecc_jax.sweep(decoder, levels, channel="rayleigh", **FRAMES)
    rates = ecc_jax.error_rates(decoder, jax.random.key(0), levels, 4000, channel="rayleigh")
    assert rates.frame_errors.tolist() == [point.frame_errors for point in swept.points]


def test_error_rates_names_every_level_as_sweep_does():
    levels = np.concatenate([np.arange(-9999, 10_000) / 100, [1.234567, -7.000001, 31.4159]])
    named = jax.jit(pure._millionths)(jnp.asarray(levels, jnp.float32))
    assert named.tolist() == [round(level * 1e6) for level in levels]


@pytest.mark.parametrize(
    "wrap", [ecc_jax.with_osd, ecc_jax.with_retries], ids=lambda wrap: wrap.__name__
)
def test_a_wrapper_around_its_like_keeps_both_in_the_record(wrap):
    inner = classical.bp("bch_15_7")
    decoders = [wrap(wrap(inner, first), second) for first in (1, 2) for second in (1, 2)]
    assert len({json.dumps(decoder.record()) for decoder in decoders}) == 4


def test_repeated_bits_flip_in_training_as_they_do_on_the_link():
    code = Code(HAMMING.parity_check, sent=np.arange(14) % 7)
    config = network_of(code, Settings(channel="bsc")).config
    sigma = jnp.full(4000, -1 / jax.scipy.special.ndtri(0.05))
    keys = jax.random.split(jax.random.key(0), 4000)
    signal = jax.jit(lambda keys: draw(config, keys).of_zero_codeword(sigma))(keys)
    assert (signal < 0).mean() == pytest.approx(0.05, abs=0.005)


def plan_of(*arguments):
    return decoders.plan(parse(evaluate.define, arguments)[0])
