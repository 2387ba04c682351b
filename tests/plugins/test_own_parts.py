"""Users' own backbones, methods, decoders and channels, and the examples that show them."""

import runpy
import shutil
import signal
import sys
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, channels, classical, codes, testing
from ecc_jax.methods import METHODS
from ecc_jax.storage import checkpoints
from tests.helpers import (
    ROOT,
    THOROUGH,
    TINY,
    as_flags,
    counts,
    exactly,
    finish,
    start,
    thorough,
    transmit,
    wait_until,
)

HAMMING = codes.get("hamming_7_4")


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """The working directory holds a copy of the examples, none of them imported yet."""
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


class Dense(nn.Module):
    extra: int = 0

    @nn.compact
    def __call__(self, values, checks):
        inner = nn.relu(nn.Dense(32)(jnp.concatenate([values, checks], axis=1)))
        return nn.Dense(values.shape[1] + self.extra)(inner)


@thorough
@pytest.mark.parametrize("method", METHODS)
def test_the_example_backbone_trains_under_each_method(examples, method):
    assert len(Path("backbone.py").read_text().splitlines()) <= 30
    testing.check_training(backbone="backbone:Attender", method=method)


@thorough
def test_the_other_examples_conform(examples):
    testing.check_decoder("decoder:BitFlipping", "ldpc_49_24")
    testing.check_channel("channel:impulsive")
    testing.check_training(backbone=Dense(), method="method:FocalFlips", train_ebn0=[0])


@thorough
def test_a_network_beats_gaussian_llrs_on_impulsive_noise(examples):
    main = runpy.run_path("impulsive_noise.py")["main"]
    if not THOROUGH:
        main.__globals__.update(CODE="hamming_7_4", LEVELS=(6,))
    untrained, trained, blind, told = (
        result.at(6).ber
        for result in main(*[] if THOROUGH else [300], num_layers=6 if THOROUGH else 1)
    )
    assert trained.high < min(untrained.low, blind.low)
    assert told.low < trained.high


@thorough
def test_own_parts_survive_a_kill_and_are_never_imported_from_a_file(examples, run):
    parts = ["--backbone=backbone:Attender", "--channel=channel:impulsive"]
    flags = as_flags(TINY | {"steps": 1500, "checkpoint_every": 100, "log_every": 100})
    Path("mine.cfg").write_text("\n".join([*flags, *parts, "--code=hamming_7_4", "--ebn0=4"]))
    process = start("train", "--flagfile=mine.cfg", "--workdir=w", devices=2)
    wait_until(lambda: checkpoints.saved_steps(Path("w")), process)
    process.send_signal(signal.SIGKILL)
    finish(process, -signal.SIGKILL)
    assert checkpoints.saved_steps(Path("w"))[-1] < 1500

    assert "--backbone=backbone:Attender" in run("evaluate", "--decoder=w", status=2)
    assert not {"backbone", "channel"} & sys.modules.keys()
    assert "--channel=channel:impulsive" in run("evaluate", "--decoder=w", parts[0], status=2)
    assert "channel" not in sys.modules
    assert "step 1,500" in run("train", "--flagfile=mine.cfg", "--workdir=w")
    own = "--decoder=decoder:BitFlipping", "--code=hamming_7_4", "--iterations=3"
    run("evaluate", *own, parts[1], "--ebn0=4", "--output=r.json")
    for name in ("backbone", "channel", "decoder"):
        del sys.modules[name]
    table = run("report", "w", "r.json")
    assert all(name in table for name in ("backbone:Attender", "BitFlipping", "channel:impulsive"))
    assert not {"backbone", "channel", "decoder"} & sys.modules.keys()

    source = Path("backbone.py")
    source.write_text(source.read_text().replace("nn.gelu", "jnp.tanh"))
    with pytest.raises(InputError, match=r"has changed.*--accept_changes"):
        ecc_jax.load("w", backbone="backbone:Attender")


def test_own_versions_of_our_parts_count_as_ours_do():
    def channel(key, bits, sigma):
        signal = channels.awgn(key, bits, sigma)
        return signal, 2 * signal / sigma**2

    def ml(signal, code):
        words = code.encode(np.arange(16)[:, None] >> np.arange(4) & 1)
        return jnp.asarray(words)[jnp.argmax((1 - 2.0 * words) @ signal)]

    ours = exactly(classical.ml(HAMMING), 1, 2000)
    assert counts(exactly(ml, 1, 2000, code=HAMMING, channel=channel)) == counts(ours)
    blind = exactly(classical.ml(HAMMING), 1, 2000, channel=lambda *given: channel(*given)[0])
    assert (blind.points[0].fer, blind.label) == (ours.points[0].fer, "ML, Gaussian LLRs")
    assert blind.points[0].ml_bound.estimate == 0 < ours.points[0].ml_bound.estimate


def test_an_edited_part_is_traced_again_and_never_extends_a_result(tmp_path):
    gains = {"decoder": np.ones(7), "channel": 1.0}

    def decoder(llr):
        return jax.jit(lambda values: values * gains["decoder"])(llr)

    def channel(key, bits, sigma):
        return channels.awgn(key, bits, gains["channel"] * sigma)

    options = {"code": HAMMING, "channel": channel, "output": tmp_path / "r.json"}
    exactly(decoder, 0, 100, **options)
    before = exactly(decoder, 0, 200, **options).points[0].ber.estimate
    for name in gains:
        gains[name] = -gains[name]
        with pytest.raises(InputError, match="decoder or channel has changed"):
            exactly(decoder, 0, 300, **options)
    assert exactly(decoder, 0, 200, **options | {"output": None}).points[0].ber.low > 2 * before


def test_an_asymmetric_channel_is_learned_from_random_codewords():
    def ones_fade(key, bits, sigma):
        lost = jax.random.bernoulli(key, 0.15, bits.shape)
        return jnp.where(bits == 0, 1.0, jnp.where(lost, 0.0, -1.0))

    model = ecc_jax.train(HAMMING, channel=ones_fade, **TINY | {"steps": 400})
    sent = HAMMING.encode(np.random.default_rng(0).integers(0, 2, (500, 4)))
    received = jax.vmap(ones_fade, (0, 0, None))(jax.random.split(jax.random.key(0), 500), sent, 1)
    decided = ecc_jax.decode(model.decoder(), received).bits
    assert (decided != sent).sum() < 0.3 * ((received < 0) != sent).sum()


class Mean:
    def loss(self, network, batch):
        return jnp.mean(network(batch.signal, network.code.syndrome(batch.codewords)))

    def step(self, network, signal):
        return signal


def sweeping(decoder, **options):
    return lambda: ecc_jax.sweep(decoder, code=HAMMING, output="r.json", **options)


def training(**options):
    return lambda: ecc_jax.train(HAMMING, "w", **TINY | options)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (
            training(backbone=Dense(1)),
            r"backbone \S+:Dense must return outputs of shape \[frames, n\]",
        ),
        (training(backbone=nn.relu), "must be a flax.linen.Module"),
        (training(backbone="nowhere:Net"), "cannot import the backbone nowhere:Net"),
        (training(backbone="mine.py:Net"), "without .py"),
        (
            training(method=Mean),
            r"method \S+:Mean must return each frame's loss of shape \[frames\]",
        ),
        (training(method=object), "needs a loss"),
        (training(channel=lambda key, bits, sigma: sigma), r"channel .* \[n\] = \(7,\), not \(\)"),
        (sweeping(classical.bp(HAMMING), channel=lambda key, bits, sigma: bits), "as floats"),
        (sweeping(lambda llr: llr[:4]), r"decoder .* \[n\] = \(7,\), not \(4,\)"),
        (sweeping(lambda llr: llr[:, 0]), r"failed on one frame.*test_own_parts.py, line"),
        (sweeping(lambda llr: (llr < 0) * 1.0), "floats from 0 to 1"),
        (sweeping(lambda llr: jnp.sign(llr).astype(int)), "other than 0 and 1"),
        (sweeping(lambda llr, matrix: llr), "asks for matrix"),
        (sweeping((lambda llr: llr, lambda state: (state[1:], state))), "state like init's"),
        (sweeping(classical.bp("bch_15_7")), "not the code hamming_7_4"),
        (lambda: ecc_jax.sweep(lambda llr: llr), "told the code"),
    ],
)
def test_a_faulty_part_is_named_before_anything_is_written(tmp_path, monkeypatch, action, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        action()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("llr", "message"), [(lambda y, s: 4 * y / s**2, "too large"), (lambda y, s: y, "too small")]
)
def test_the_channel_check_finds_wrong_llrs(llr, message):
    def channel(key, bits, sigma):
        return (signal := channels.awgn(key, bits, sigma)), llr(signal, sigma)

    with pytest.raises(AssertionError, match=message):
        testing.check_channel(channel)


def test_a_belief_that_is_not_a_number_is_an_error():
    [point] = exactly(lambda llr: jnp.full(7, jnp.nan), -20, 1000, code=HAMMING).points
    assert point.ber.estimate > 0.9


def test_an_own_decoder_goes_into_the_wrappers(examples):
    code = codes.get("bch_15_7")
    sent, received = transmit(code, 2, 256)
    own = ecc_jax.as_decoder("decoder:BitFlipping", code, iterations=2)
    alone, wrapped = (
        (ecc_jax.decode(decoder, received).bits != sent).any(axis=1).sum()
        for decoder in (own, ecc_jax.with_osd(ecc_jax.with_retries(own, 8)))
    )
    assert wrapped < alone
