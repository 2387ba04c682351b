import csv
import json
import logging
import os
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest

import ecc_jax
from ecc_jax import Model, Settings, channels, classical, codes
from ecc_jax.channels.link import Link
from ecc_jax.config import presets
from ecc_jax.config.networks import network_of
from ecc_jax.config.run import RunConfig
from ecc_jax.networks.network import weight_shapes
from ecc_jax.runner.expand import expand
from ecc_jax.simulation.frames import draw_frames, stream_label
from ecc_jax.training.plan import plan
from experiments import train
from experiments.support.command import layers, parse

ROOT = Path(__file__).parents[1]
THOROUGH = bool(os.environ.get("ECC_JAX_THOROUGH"))
thorough = pytest.mark.skipif(not THOROUGH, reason="needs ECC_JAX_THOROUGH")
TINY = {
    "backbone": "mlp",
    "num_layers": 1,
    "width": 16,
    "steps": 60,
    "batch_size": 32,
    "learning_rate": 0.01,
    "ema_decay": 0.9,
    "checkpoint_every": 20,
    "log_every": 10,
}
BCH = codes.get("bch_15_7")
BP, HARD = classical.bp(BCH, 5), classical.hard(BCH)
PAPERS = presets.names("paper")


def few(cases, *kept):
    """Every case in the thorough form, and otherwise those at these places."""
    return cases if THOROUGH else [cases[place] for place in kept]


def exactly(decoder, levels, frames, **options):
    return ecc_jax.sweep(decoder, levels, min_frames=frames, max_frames=frames, **options)


def counts(result):
    return [{**tally.to_json(), "planned": 0} for point in result.points for tally in point.tallies]


def frames_of(code, ebn0_db, first, count):
    label = np.array(stream_label(0, ebn0_db, first=first), np.uint32)
    sigma = np.float32(channels.noise_sigma(ebn0_db, code.rate))
    indices = ((first + np.arange(count)) % 2**32).astype(np.uint32)
    return jax.jit(draw_frames, static_argnums=(0, 1))(code, Link(), label, indices, sigma)


def case_of(*arguments):
    """What `train` makes of its flags."""
    return expand(train.config_of(*layers(parse(train.define, arguments)[0])))[0]


def planned(code=None, preset=None, settings=None, **others):
    return plan(RunConfig(code, presets.read(preset), settings or {}, **others)).network


def wait_until(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def as_flags(settings):
    return [f"--{name}={value}" for name, value in settings.items()]


def transmit(code, ebn0_db, frames, seed=0):
    """Random codewords and their AWGN outputs, drawn without the library's channel."""
    random = np.random.default_rng(seed)
    sent = code.encode(random.integers(0, 2, (frames, code.k)))
    noise = channels.noise_sigma(ebn0_db, code.rate) * random.normal(size=sent.shape)
    return sent, (1 - 2.0 * sent + noise).astype(np.float32)


def codebook(code):
    return code.encode(np.arange(2**code.k)[:, None] >> np.arange(code.k) & 1)


def brute_force_ml(code, signal):
    words = codebook(code)
    return words[np.argmax(signal.astype(float) @ (1 - 2.0 * words).T, axis=1)]


def random_model(code, scale=0.3, **settings):
    """Every weight random, so that no zero-initialised path hides a fault."""
    network = network_of(code, Settings(**{"width": 8, "num_heads": 2} | settings))
    random = np.random.default_rng(0)
    weights = jax.tree.map(
        lambda leaf: (scale * random.normal(size=leaf.shape)).astype(np.float32),
        weight_shapes(network),
    )
    return Model(network, weights, 0)


def same_weights(first, second):
    return all(jax.tree.leaves(jax.tree.map(np.array_equal, first.weights, second.weights)))


def as_released(path):
    """Rewrites a result file as format 2 had it."""
    stored = json.loads(path.read_text()) | {"format": 2}
    implied = {"kind": stored["decoder"]["kind"], "osd_ordering": "last", "perturbation": 0}
    stored["decoder"] = {
        key: value
        for key, value in stored["decoder"].items()
        if key != "inner" and value != implied.get(key)
    }
    del stored["first_format"], stored["training"]
    path.write_text(json.dumps(stored))


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def read_tsv(path):
    with open(path) as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def compilations(caplog, action):
    """How often the action compiles each function."""
    caplog.clear()
    jax.config.update("jax_log_compiles", True)  # The context manager would miss other threads.
    try:
        with caplog.at_level(logging.WARNING):
            action()
    finally:
        jax.config.update("jax_log_compiles", False)
    lines = [record.message.split() for record in caplog.records]
    return Counter(words[1] for words in lines if words[0] == "Compiling")


def start(name, *arguments, devices=1, **options):
    """A command in a process of its own."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    return subprocess.Popen(
        [
            sys.executable,
            "-m",
            name if "." in name else f"experiments.{name}",
            *map(str, arguments),
        ],
        env=environment | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def finish(process, status=0, seconds=300):
    try:
        output, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == status, errors
    assert "Traceback" not in errors, errors
    return output, errors
