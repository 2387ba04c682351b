"""Several devices and hosts, signals and full disks, with real processes on loopback only."""

import random
import resource
import signal
import socket
import time

import chex
import pytest

import ecc_jax
from ecc_jax import Result
from ecc_jax.training import checkpoints
from tests.helpers import THOROUGH, TINY, as_flags, finish, same_weights, snapshot, start
from tests.test_sweep import counts

TRAIN = "--code=hamming_7_4", "--noevaluate", *as_flags(TINY)
SWEEP = "--decoder=bp", "--code=bch_15_7", "--iterations=5", "--ebn0=2,5"
KILLS = 20 if THOROUGH else 1


def assert_close_weights(first, second):
    chex.assert_trees_all_close(first.weights, second.weights, atol=2e-5)


def expected_counts():
    return counts(ecc_jax.sweep(ecc_jax.classical.bp("bch_15_7", 5), [2, 5]))


def wait_until(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("devices", [1, 8])
def test_the_number_of_devices_does_not_matter(tmp_path, workdir, devices):
    finish(start("train", *TRAIN, f"--workdir={tmp_path}/w", devices=devices))
    assert_close_weights(ecc_jax.load(tmp_path / "w"), ecc_jax.load(workdir))
    finish(start("evaluate", *SWEEP, f"--output={tmp_path}/r.json", devices=devices))
    assert counts(Result.load(tmp_path / "r.json")) == expected_counts()
    if devices == 8:
        (tmp_path / "w/checkpoints/60/checksum").unlink()  # as if killed while saving it
        finish(start("train", *TRAIN, f"--workdir={tmp_path}/w", devices=1))
        assert ecc_jax.load(tmp_path / "w").step == 60
        assert_close_weights(ecc_jax.load(tmp_path / "w"), ecc_jax.load(workdir))


def test_two_processes_agree_with_one_and_only_the_first_prints(tmp_path, workdir):
    def both(name, *arguments):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"--coordinator_address=127.0.0.1:{free.getsockname()[1]}"
        pair = [
            start(name, *arguments, address, "--num_processes=2", f"--process_id={i}")
            for i in range(2)
        ]
        try:
            outputs = [finish(process)[0] for process in pair]
        finally:
            pair[1].kill()
        return [
            [line for line in text.splitlines() if "[Gloo]" not in line and line]
            for text in outputs
        ]

    first, second = both("train", *TRAIN, f"--workdir={tmp_path}/w")
    assert first
    assert not second
    assert_close_weights(ecc_jax.load(tmp_path / "w"), ecc_jax.load(workdir))
    both("evaluate", *SWEEP, f"--output={tmp_path}/r.json")
    assert counts(Result.load(tmp_path / "r.json")) == expected_counts()


def test_killed_and_signalled_training_ends_bit_identical(tmp_path):
    arguments = (
        *TRAIN,
        f"--steps={6000 * KILLS + 8000}",
        "--checkpoint_every=1000",
        "--log_every=500",
    )
    folder, moments = tmp_path / "disturbed", random.Random(0)
    for number in [signal.SIGHUP, signal.SIGINT] + [signal.SIGKILL] * KILLS:
        before = checkpoints.saved_steps(folder)
        process = start("train", *arguments, f"--workdir={folder}")
        wait_until(lambda before=before: checkpoints.saved_steps(folder) != before, process)
        time.sleep(moments.uniform(0, 0.3))
        process.send_signal(number)
        _, errors = finish(process, -number if number == signal.SIGKILL else 128 + number)
        assert ("to resume" in errors) == (number != signal.SIGKILL)
    for name in ("disturbed", "calm"):
        finish(start("train", *arguments, f"--workdir={tmp_path / name}"))
    assert same_weights(ecc_jax.load(folder), ecc_jax.load(tmp_path / "calm"))


def test_a_killed_sweep_ends_with_the_same_counts(tmp_path):
    path, moments = tmp_path / "disturbed.json", random.Random(0)
    # Frames without end, so that no machine finishes before it is killed.
    endless = *SWEEP, "--min_frames=1e12", "--max_frames=1e12", f"--output={path}"
    for number in [signal.SIGTERM] + [signal.SIGKILL] * KILLS:
        before = path.read_bytes() if path.exists() else None
        process = start("evaluate", *endless)
        wait_until(lambda before=before: path.exists() and path.read_bytes() != before, process)
        time.sleep(moments.uniform(0, 2 if THOROUGH else 0.3))
        process.send_signal(number)
        finish(process, -number if number == signal.SIGKILL else 128 + number)
    frames = max(point.frames for point in Result.load(path).points) + 1000
    decoder, rule = (
        ecc_jax.classical.bp("bch_15_7", 5),
        {"min_frames": frames, "max_frames": frames},
    )
    assert counts(ecc_jax.sweep(decoder, [2, 5], output=path, **rule)) == counts(
        ecc_jax.sweep(decoder, [2, 5], **rule)
    )


def start_on_a_full_disk(name, *arguments):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2048, limits[1]))  # the child inherits it
    try:
        return start(name, *arguments, devices=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_leaves_a_result_as_it_was(tmp_path):
    path = tmp_path / "result.json"
    ecc_jax.sweep(ecc_jax.classical.bp("bch_15_7", 5), 2, output=path)
    before = snapshot(tmp_path)
    process = start_on_a_full_disk("evaluate", *SWEEP, f"--output={path}")
    assert str(path) in finish(process, status=1)[1].splitlines()[-1]
    assert snapshot(tmp_path) == before


def test_a_full_disk_loses_nothing(tmp_path, workdir):
    def train(**options):
        return ecc_jax.train("hamming_7_4", tmp_path, **TINY, **options)

    seen = []
    saved = train(on_progress=seen.append, should_stop=lambda: len(seen) > 2)
    before = snapshot(tmp_path / "checkpoints")
    process = start_on_a_full_disk("train", *TRAIN, f"--workdir={tmp_path}")
    assert "could not save" in finish(process, status=1)[1].splitlines()[-1]
    assert snapshot(tmp_path / "checkpoints").items() >= before.items()
    assert same_weights(ecc_jax.load(tmp_path), saved)
    assert same_weights(train(), ecc_jax.load(workdir))
