import itertools

import jax
import numpy as np
import pytest

import ecc_jax
from ecc_jax import Code, InputError, channels, classical, codes, diagnostics
from ecc_jax.classical.belief_propagation import CHECK_RULES, SCHEDULES
from ecc_jax.codes import gf2, polar_codes
from tests.helpers import brute_force_ml, codebook, few, transmit

BCH = codes.get("bch_15_7")
# An empty row, an empty column, a repeated row and a check on a single bit.
AWKWARD = Code(
    [[1, 1, 0, 1, 0, 0], [0] * 6, [0, 1, 1, 0, 0, 0], [0, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 1]]
)


def decide(decoder, signal, ebn0_db=1):
    return ecc_jax.decode(decoder, signal, ebn0_db=ebn0_db, diagnose=False).bits


@pytest.mark.parametrize(
    "decoder",
    few(
        [
            classical.ml("hamming_15_11"),
            classical.osd(BCH, 7),
            classical.osd(AWKWARD, 99),
            classical.osd("bch_63_7", 7),
            classical.scl("polar_16_6", 64),
            classical.scl("rm_8_4", 4096),
            classical.scl("polar_16_3_crc4", 128),
        ],
        0,
        2,
        6,
    ),
    ids=lambda decoder: f"{decoder.describe()['name']}-{decoder.code.name}",
)
def test_exhaustive_settings_equal_brute_force_ml(decoder):
    signal = transmit(decoder.code, 0, 256)[1]
    assert np.array_equal(decide(decoder, signal), brute_force_ml(decoder.code, signal))


def test_osd_equals_the_textbook_algorithm_on_the_generator():
    code = codes.get("bch_31_16")
    signal = transmit(code, 0, 100)[1]
    for frame, ours in zip(signal, decide(classical.osd(code, 1), signal), strict=True):
        order = np.argsort(-abs(frame))
        reduced, pivots = gf2.row_reduce(code.generator[:, order])
        messages = (frame[order][pivots] < 0) ^ np.eye(17, 16, dtype=bool)
        words = (messages.astype(int) @ reduced % 2)[:, np.argsort(order)]
        assert np.array_equal(ours, words[np.argmax((1 - 2 * words) @ frame)])


def test_sc_equals_a_plain_recursion():
    def recurse(llr, frozen):
        if len(llr) == 1:
            return np.array([llr[0] < 0 and not frozen[0]])
        (a, b), half = np.split(llr, 2), len(llr) // 2
        left = recurse(np.sign(a * b) * np.minimum(abs(a), abs(b)), frozen[:half])
        right = recurse(b + np.where(left, -a, a), frozen[half:])
        return np.concatenate([left ^ right, right])

    frozen = [0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 12, 16, 17, 18, 20, 24]
    code, order = codes.polar(32, 16, frozen=frozen), polar_codes.bit_reversal(32)
    signal = transmit(code, 1, 100)[1]
    expected = [recurse(frame[order], np.isin(range(32), frozen))[order] for frame in signal]
    assert np.array_equal(decide(classical.scl(code, 1), signal), expected)


def bp_by_loops(matrix, llr, iterations, schedule, rule):
    messages, total = np.zeros(matrix.shape), llr.copy()
    for _ in range(iterations):
        if not (matrix @ (total < 0) % 2).any():
            break
        for check, row in enumerate(matrix):
            bits = np.flatnonzero(row)
            incoming = total[bits] - messages[check, bits]
            for index, bit in enumerate(bits):
                others = np.delete(incoming, index)
                sign, least = np.prod(np.sign(others)), abs(others).min()
                messages[check, bit] = {
                    "sum_product": 2 * np.arctanh(np.prod(np.tanh(others / 2))),
                    "normalized_min_sum": sign * least * 0.75,
                    "offset_min_sum": sign * max(least - 0.5, 0),
                }[rule]
            if schedule == "layered":
                total = llr + messages.sum(axis=0)
        total = llr + messages.sum(axis=0)
    return total


@pytest.mark.parametrize("rule", CHECK_RULES)
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_bp_equals_plain_loops_and_stays_finite(schedule, rule):
    code = codes.quasi_cyclic([[0, 1, 2, -1, 3], [2, -1, 1, 0, 0], [1, 3, -1, 2, -1]], 5)
    decoder = classical.bp(code, 3, schedule=schedule, check_rule=rule)
    sent, signal = transmit(code, 0, 20)
    llr = 2 * signal / channels.noise_sigma(0, code.rate) ** 2
    expected = [bp_by_loops(code.parity_check.astype(int), row, 3, schedule, rule) for row in llr]
    np.testing.assert_allclose(ecc_jax.decode(decoder, llr, kind="llr").belief, expected, atol=0.02)

    certain = np.where(sent, -np.inf, np.inf)
    certain[:, 0] = 0
    assert np.array_equal(ecc_jax.decode(decoder, certain, kind="llr").bits, sent)
    assert np.isfinite(ecc_jax.decode(decoder, np.sign(signal) * np.inf, kind="llr").belief).all()


def test_decoders_that_differ_only_in_class_never_share_a_program():
    for options in ({}, {"check_rule": "offset_min_sum", "message_bits": 6}):
        flooding, layered = (classical.bp(BCH, schedule=each, **options) for each in SCHEDULES)
        assert jax.tree.structure(flooding) != jax.tree.structure(layered)
        assert type(layered)(**vars(flooding)) == layered


def test_min_sum_with_many_layers_of_heavy_checks_equals_plain_loops():
    code, rule = codes.get("bch_127_113"), "normalized_min_sum"
    assert code.parity_check.sum(axis=1).min() > 32
    llr = transmit(code, 3, 10)[1]
    llr[:, :2] = 0.01  # a tie for the least
    expected = [bp_by_loops(code.parity_check.astype(int), row, 2, "layered", rule) for row in llr]
    decoder = classical.bp(code, 2, schedule="layered", check_rule=rule)
    found = ecc_jax.decode(decoder, llr, kind="llr", diagnose=False)
    np.testing.assert_allclose(found.belief, expected, atol=1e-4)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_bp_takes_empty_rows_and_columns(schedule):
    signal = transmit(AWKWARD, 3, 200)[1]
    bits = decide(classical.bp(AWKWARD, schedule=schedule), signal, 3)
    assert np.array_equal(bits[:, 4], signal[:, 4] < 0)
    assert not bits[:, 5].any()
    assert (bits == brute_force_ml(AWKWARD, signal)).mean() > 0.95


def test_zero_iterations_give_the_hard_decisions():
    signal = transmit(BCH, 1, 20)[1]
    assert np.array_equal(decide(classical.bp(BCH, 0), signal), signal < 0)


@pytest.mark.parametrize("code", [BCH, codes.get("bch_15_5"), Code(BCH.parity_check[:, ::-1])])
def test_berlekamp_massey_is_exactly_bounded_distance(code):
    words = np.array(list(itertools.product((0, 1), repeat=15)), np.uint8)[::7]
    book, radius = codebook(code), {7: 2, 5: 3}[code.k]
    distances = np.sum(words[:, None] != book, axis=2)
    expected = np.where(
        distances.min(axis=1, keepdims=True) <= radius, book[distances.argmin(axis=1)], words
    )
    assert np.array_equal(decide(classical.berlekamp_massey(code), 1 - 2.0 * words), expected)


def test_osd_rescues_only_unresolved_frames_by_the_decoders_reliabilities():
    code = codes.get("bch_31_16")
    inner, signal = classical.bp(code, 2), transmit(code, 1, 256)[1]
    first, combined = (
        ecc_jax.decode(inner, signal, ebn0_db=1),
        ecc_jax.with_osd(inner, 0, ordering="last"),
    )
    resolved = ~code.syndrome(first.bits).any(axis=1)
    assert 0 < resolved.mean() < 1
    assert np.array_equal(decide(combined, signal), decide(classical.osd(code, 0), first.belief))
    assert combined.describe()["name"] == "BP-2 + OSD-0"


def test_retries_keep_the_likeliest_codeword_of_all_attempts():
    inner, signal = classical.bp(BCH, 2), transmit(BCH, 1, 20)[1]
    permutations = BCH.automorphisms(12)
    tries = ecc_jax.decode(inner, signal[:, permutations], ebn0_db=1)
    words = np.take_along_axis(tries.bits, np.argsort(permutations)[None], axis=2)
    scores = np.where(
        BCH.syndrome(words).any(axis=2),
        -np.inf,
        np.sum((1 - 2.0 * words) * signal[:, None], axis=2),
    )
    found = np.isfinite(scores.max(axis=1))
    ours = ecc_jax.decode(ecc_jax.with_retries(inner, 12, agreement=99), signal, ebn0_db=1)
    assert found.sum() > np.isfinite(scores[:, 0]).sum()
    assert np.array_equal(ours.bits[found], words[np.arange(20), scores.argmax(axis=1)][found])
    # A frame that stopped before its last attempt must hold the ML codeword.
    early = ours.steps < tries.steps.sum(axis=1)
    assert 0 < early.sum() < len(signal)
    assert np.array_equal(ours.steps[~early], tries.steps.sum(axis=1)[~early])
    assert np.array_equal(ours.bits[early], brute_force_ml(BCH, signal)[early])


def test_a_residual_pass_decodes_the_corrected_signs_again():
    inner, signal = classical.bp(BCH, 1), transmit(BCH, 1, 200)[1]
    once = decide(inner, signal)
    twice = decide(inner, (1 - 2.0 * once) * abs(signal))
    assert not np.array_equal(once, twice)
    assert np.array_equal(decide(ecc_jax.with_retries(inner, 1, residual_passes=1), signal), twice)


def test_trajectories_end_where_decoding_does():
    decoder, signal = classical.bp(BCH, 4), transmit(BCH, 2, 30)[1].reshape(5, 6, 15)
    path = diagnostics.trajectory(decoder, signal, 2)
    assert np.array_equal(path.hard_syndrome[0], BCH.syndrome(signal < 0).sum(axis=-1))
    assert np.array_equal(path.belief[-1] < 0, decide(decoder, signal, 2))
    assert path.soft_syndrome[-1].mean() < path.soft_syndrome[0].mean()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: classical.ml("bch_63_45"), "k up to 24"),
        (lambda: classical.osd("bch_63_45", 45), "lower order"),
        (lambda: classical.osd(BCH, -1), "at least 0"),
        (lambda: classical.berlekamp_massey("polar_64_32"), "not one"),
        (lambda: classical.scl("ccsds_128_64"), "not one"),
        (lambda: classical.bp(BCH, correction=0.5), "min-sum"),
        (lambda: ecc_jax.with_retries(classical.bp("regular_96_48")), "no automorphisms"),
    ],
)
def test_unsuitable_requests_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
