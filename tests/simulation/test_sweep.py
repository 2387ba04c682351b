import json
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import ecc_jax
from ecc_jax import Code, InputError, Result, channels, classical, codes
from ecc_jax.channels.link import Link
from ecc_jax.classical.belief_propagation import Flooding
from ecc_jax.results.tally import Tally
from ecc_jax.runtime import devices
from ecc_jax.runtime.pacing import Pacer
from ecc_jax.simulation import counting, rounds
from ecc_jax.simulation.frames import stream_key, stream_label
from tests.helpers import (
    BCH,
    BP,
    HARD,
    TINY,
    compilations,
    counts,
    exactly,
    few,
    frames_of,
    thorough,
)


@pytest.mark.optimized
@pytest.mark.parametrize("channel", ["awgn", "rayleigh"])
def test_the_uncoded_sweep_matches_the_closed_form(channel):
    for point in exactly(HARD, [0, 4, 8], 200_000, channel=channel).points:
        snr = 2 * 7 / 15 * 10 ** (point.ebn0_db / 10)
        flip = (
            scipy.stats.norm.sf(snr**0.5)
            if channel == "awgn"
            else (1 - (snr / (1 + snr)) ** 0.5) / 2
        )
        for rate, expected, trials in (
            (point.ber, flip, 15),
            (point.message_ber, flip, 7),
            (point.fer, 1 - (1 - flip) ** 15, 1),
        ):
            assert (
                abs(rate.estimate - expected)
                < 4 * (expected * (1 - expected) / trials / 200_000) ** 0.5
            )


@pytest.fixture(scope="module")
def frame_by_frame():
    step, expected = jax.jit(BP.step), []
    for level in (1, 4):
        sent, batch = jax.device_get(frames_of(BCH, level, 0, 300))
        assert len(np.unique(sent, axis=0)) > 100
        bursts, exits = Counter(), Counter()
        for index in range(300):
            state = BP.init(jax.tree.map(lambda leaf, i=index: leaf[i][..., None], batch))
            while BCH.syndrome(state.belief[:, 0] < 0).any() and state.steps[0] < 5:
                state = jax.device_get(step(state))
            bursts[int(np.sum((state.belief[:, 0] < 0) != sent[index]))] += 1
            exits[int(state.steps[0])] += 1
        del bursts[0]
        expected.append((bursts, exits))
    return expected


@pytest.mark.parametrize(("lanes", "chunk"), few([(1, 64), (7, 50), (64, 1000), (5000, 128)], 1, 3))
def test_the_pool_counts_as_a_plain_loop_does(frame_by_frame, monkeypatch, lanes, chunk):
    monkeypatch.setattr("ecc_jax.simulation.counting.chunk_size", lambda decoder: chunk)
    tallies = [point.tallies[0] for point in exactly(BP.replace(lanes=lanes), [1, 4], 300).points]
    assert [(tally.bursts, tally.exit_steps) for tally in tallies] == frame_by_frame
    assert [tally.steps for tally in tallies] == [
        sum(exits.elements()) for _, exits in frame_by_frame
    ]


def test_the_pool_stays_full_until_the_frames_run_out():
    busy = []

    class Watched(Flooding):
        def step(self, state):
            jax.debug.callback(lambda count: busy.append(int(count)), jnp.sum(~state.done))
            return super().step(state)

    job = rounds.Quota(2.0, 0.8, Tally(), 1000)
    count = counting.compiled_count(Link(), 20, devices.mesh(1))
    rounds.record([job], count(Watched(BCH, 5, lanes=16), rounds.request([job], 0, 1)))
    jax.effects_barrier()
    assert (job.tally.frames, job.tally.steps) == (1000, sum(busy))
    assert set(busy[:-5]) == {16}


MIN_SUM = classical.bp(BCH, 6, schedule="layered", check_rule="offset_min_sum")
LANE_CASES = [(MIN_SUM, 3, "awgn"), (MIN_SUM, 64, "bec"), (ecc_jax.with_osd(MIN_SUM, 0), 96, "bec")]


@thorough
@pytest.mark.parametrize(("decoder", "lanes", "channel"), LANE_CASES)
def test_lanes_that_draw_for_themselves_count_as_the_queue_does(
    monkeypatch, decoder, lanes, channel
):
    points = {"probability": [0.2, 0.5]} if channel == "bec" else {"ebn0_db": [0, 3, 9]}
    found, tuning = [], decoder.tuning
    for is_cheap in (True, False):
        monkeypatch.setattr(type(decoder), "tuning", tuning._replace(draws_in_lanes=is_cheap))
        counting.compiled_count.cache_clear()
        options = {"channel": channel, "min_frames": 1001, "max_frames": 1001}
        found.append(counts(ecc_jax.sweep(decoder.replace(lanes=lanes), **points, **options)))
    counting.compiled_count.cache_clear()
    assert found[0] == found[1]
    assert any(tally["bursts"] for tally in found[0])


def test_a_frame_is_what_jax_itself_draws_from_its_key():
    code = codes.get("ldpc_121_80")
    sent, batch = frames_of(code, 3, 2**32 - 100, 200)
    stream = stream_key(jnp.array(stream_label(0, 3, first=2**32 - 100), jnp.uint32))

    def by_jax(index, bits):
        message_key, noise_key = jax.random.split(jax.random.fold_in(stream, index))
        return jax.random.bits(message_key, (3,)), channels.awgn(noise_key, bits, batch.sigma[0])

    words, signal = jax.jit(jax.vmap(by_jax))((np.arange(200) - 100).astype(np.uint32), sent)
    messages = np.unpackbits(np.asarray(words).view(np.uint8), axis=1, bitorder="little")
    np.testing.assert_array_equal(sent, code.encode(messages[:, :80]))
    np.testing.assert_allclose(batch.signal, signal, atol=1e-4)


def test_nothing_is_compiled_twice(caplog, tmp_path):
    def sweep(levels, **options):
        return lambda: ecc_jax.sweep(classical.bp("bch_15_7", 3), levels, **options)

    def train(folder):
        return lambda: ecc_jax.train("bch_15_7", tmp_path / folder, **TINY | {"width": 12})

    assert compilations(caplog, sweep([2, 5], min_frame_errors=900))["jit(count)"] == 1
    assert not compilations(caplog, sweep([0, 1, 3], seed=7, max_frames=1234))
    assert compilations(caplog, train("first"))["jit(steps)"] == 1
    assert not compilations(caplog, train("second"))


@pytest.mark.parametrize(("drain", "longest"), [(0, 5), (3, 21)])
def test_a_slow_drain_does_not_shrink_the_calls(drain, longest):
    pacer = Pacer(64, 10**9, has_fixed_cost=True)
    for _ in range(20):
        seconds = drain + pacer.size / 1000
        pacer.record(pacer.size, seconds)
    assert drain < 0.4 * seconds
    assert 1 < seconds < longest


def test_points_stop_by_their_own_rules():
    easy, middle, never = ecc_jax.sweep(
        BP, [0, 5, 14], min_frame_errors=100, min_frames=1000, max_frames=50_000
    ).points
    assert (easy.frames, easy.stop_reason) == (1000, "min_frame_errors")
    assert (middle.stop_reason, 100 <= middle.frame_errors < 200) == ("min_frame_errors", True)
    assert (never.frames, never.frame_errors, never.stop_reason) == (50_000, 0, "max_frames")
    stored = never.to_json()
    assert stored["is_upper_bound"]
    assert stored["ber"] == stored["fer"] == pytest.approx(1 - 0.025 ** (1 / 50_000))


def test_extending_a_result_keeps_the_versions_that_counted_before(tmp_path):
    path = tmp_path / "r.json"
    now = exactly(BP, 2, 100, output=path).versions
    path.write_text(json.dumps(json.loads(path.read_text()) | {"versions": now | {"jax": "0.1"}}))
    with pytest.warns(UserWarning, match="so far ran under jax 0.1,"):
        exactly(BP, 2, 200, output=path)
    exactly(BP, 2, 300, output=path)
    stored = Result.load(path)
    assert (stored.earlier_versions, stored.versions) == ([now | {"jax": "0.1"}], now)


def test_extending_a_result_equals_one_longer_sweep(tmp_path):
    path = tmp_path / "result.json"
    exactly(BP, [2], 500, output=path)
    exactly(BP, [3, 2], 2000, output=path)
    exactly(BP, [3], 100, output=path)
    assert counts(Result.load(path)) == counts(exactly(BP, [2, 3], 2000))


@pytest.mark.parametrize("estimator", few(["plain", "stratified"], 0))
def test_a_sweep_stopped_after_every_call_ends_the_same(tmp_path, estimator):
    options = {"min_frame_errors": 300, "min_frames": 500, "estimator": estimator}
    for runs in range(1, 200):  # noqa: B007
        result = ecc_jax.sweep(
            BP, [3, 5], output=tmp_path / "r.json", should_stop=lambda: True, **options
        )
        if all(point.stop_reason != "unfinished" for point in result.points):
            break
    assert runs > 3
    assert counts(result) == counts(ecc_jax.sweep(BP, [3, 5], **options))


def test_counts_and_frame_numbers_pass_two_to_the_32(tmp_path):
    path, first = tmp_path / "result.json", 2**32 - 100
    [point] = (result := exactly(HARD, 0, 1)).points
    point.tallies[0].frames, point.tallies[0].bursts = first, Counter({15: first})
    result.save(path)
    [point] = exactly(HARD, 0, first + 300, output=path).points
    parts = [frames_of(BCH, 0, first, 100), frames_of(BCH, 0, 2**32, 200)]
    assert point.bit_errors == 15 * first + sum(
        int(np.sum((batch.llr < 0) != sent)) for sent, batch in parts
    )
    assert not np.array_equal(parts[1][0], frames_of(BCH, 0, 0, 200)[0])


def test_the_ml_bound_is_exact_for_ml_and_below_it_otherwise():
    best, worse = (exactly(decoder, 2, 5000).points[0] for decoder in (classical.ml(BCH), BP))
    assert best.ml_bound == best.fer
    assert 0 < worse.ml_bound.estimate < best.fer.estimate < worse.fer.estimate


def test_punctured_bits_are_erased_and_raise_the_rate():
    code = Code([[1, 1, 0], [0, 1, 1]], punctured=[0, 0, 1])
    rate = exactly(classical.bp(code), 2, 100_000).points[0].fer
    assert rate.estimate == pytest.approx(scipy.stats.norm.sf((2 * 10**0.2) ** 0.5), rel=0.06)


def test_known_fading_helps_and_is_recorded():
    blind, told = (
        exactly(BP, 4, 20_000, channel="rayleigh", fading_known=known) for known in (False, True)
    )
    assert told.points[0].fer.high < blind.points[0].fer.low
    assert (blind.label, told.label) == ("BP-5", "BP-5, fading known")


@pytest.mark.parametrize("signal", [-3.0, 0.0, 0.01, 0.7, 2.2, 2.3, 6.0])
def test_the_llr_for_unknown_fading_equals_quadrature(signal):
    def likelihood(symbol):
        def integrand(h):
            return h * np.exp(-(h**2) / 2 - (signal - symbol * h) ** 2 / (2 * 0.25))

        return scipy.integrate.quad(integrand, 0, 15, epsabs=0)[0]

    expected = np.log(likelihood(1) / likelihood(-1))
    assert channels.unknown_fading_llr(jnp.float32(signal), 0.5) == pytest.approx(
        expected, abs=2e-3
    )


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"channel": "rayleigh"},
        {"decoder": HARD},
        {"decoder": classical.bp(BCH.systematic(), 5)},
    ],
)
def test_another_sweeps_file_is_left_alone(tmp_path, change):
    path = tmp_path / "result.json"
    exactly(BP, 2, 100, output=path)
    before = path.read_bytes()
    with pytest.raises(InputError, match="another"):
        exactly(**{"decoder": BP, "levels": 2, "frames": 200, "output": path} | change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "upgrade"),
        ({"kind": "notes"}, "not an ecc_jax result"),
        ({"points": [{}]}, "damaged"),
        ({"code": 5}, "damaged"),
    ],
)
def test_foreign_result_files_are_refused(tmp_path, change, message):
    path = tmp_path / "result.json"
    exactly(BP, 2, 100, output=path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        Result.load(path)
