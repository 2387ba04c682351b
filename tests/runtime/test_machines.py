"""Several devices and hosts, signals and full disks, with real processes on loopback only."""

import random
import re
import resource
import signal
import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import chex
import pytest

import ecc_jax
from ecc_jax import Result
from tests.helpers import (
    THOROUGH,
    TINY,
    as_flags,
    counts,
    finish,
    same_weights,
    snapshot,
    start,
    thorough,
    wait_until,
)

TRAIN = "--code=hamming_7_4", "--noevaluate", *as_flags(TINY)
SWEEP = "--decoder=bp", "--code=bch_15_7", "--iterations=5", "--ebn0=2,5"
KILLS = 20


def assert_close_weights(first, second):
    chex.assert_trees_all_close(first.weights, second.weights, atol=2e-5)


def expected_counts():
    return counts(ecc_jax.sweep(ecc_jax.classical.bp("bch_15_7", 5), [2, 5]))


@pytest.mark.parametrize("devices", [1, 8])
@thorough
def test_the_number_of_devices_does_not_matter(tmp_path, workdir, devices):
    finish(start("train", *TRAIN, f"--workdir={tmp_path}/w", devices=devices))
    assert_close_weights(ecc_jax.load(tmp_path / "w"), ecc_jax.load(workdir))
    finish(start("evaluate", *SWEEP, f"--output={tmp_path}/r.json", devices=devices))
    assert counts(Result.load(tmp_path / "r.json")) == expected_counts()
    if devices == 8:
        (tmp_path / "w/checkpoints/60/checksum").unlink()  # as if killed while saving it
        finish(start("train", *TRAIN, f"--workdir={tmp_path}/w", devices=1))
        assert ecc_jax.train("hamming_7_4", tmp_path / "w", **TINY).step == 60
        assert_close_weights(ecc_jax.load(tmp_path / "w"), ecc_jax.load(workdir))


def test_two_disturbed_hosts_stop_together_and_end_as_one_calm_process_does(tmp_path, workdir):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    folders, rounds = [tmp_path / "leader", tmp_path / "other"], 30 if THOROUGH else 1
    for folder in folders:
        folder.mkdir()
    pair = [
        start("tests.disturbed_host", host, address, rounds, cwd=folder)
        for host, folder in enumerate(folders)
    ]
    try:
        with ThreadPoolExecutor(2) as threads:
            (first, errors), (second, others) = threads.map(finish, pair)
    finally:
        for process in pair:
            process.kill()
    statuses = [re.findall(r"(?m)^status (\d+) (\w+)", text) for text in (errors, others)]
    print(Counter(statuses[0]))
    assert statuses[0] == statuses[1]
    assert statuses[0][0] == ("143", "True")
    assert {is_prompt for _, is_prompt in statuses[0]} == {"True"}
    # A failed read ends the command on both hosts, and nothing else may.
    failures = [status for status, _ in statuses[0] if status not in ("0", "129", "143")]
    assert len(failures) == errors.count("Input/output error"), errors
    assert set(failures) <= {"1", "2"}
    assert first
    assert not [line for line in second.splitlines() if line and "[Gloo]" not in line]
    assert not list(folders[1].iterdir())

    calm = ecc_jax.load(folders[0] / "calm")
    assert_close_weights(calm, ecc_jax.load(workdir))
    swept = counts(Result.load(folders[0] / "calm.json"))
    for path in folders[0].glob("round_*"):
        if path.is_dir():
            assert same_weights(ecc_jax.load(path), calm)
            assert counts(Result.load(path / "result.json")) == swept
        else:
            assert counts(Result.load(path)) == expected_counts()


@thorough
def test_a_killed_sweep_ends_with_the_same_counts(tmp_path):
    path, moments = tmp_path / "disturbed.json", random.Random(0)
    # Frames without end, so that no machine finishes before it is killed.
    endless = *SWEEP, "--min_frames=1e12", "--max_frames=1e12", f"--output={path}"
    for number in [signal.SIGTERM] + [signal.SIGKILL] * KILLS:
        before = path.read_bytes() if path.exists() else None
        process = start("evaluate", *endless)
        wait_until(lambda before=before: path.exists() and path.read_bytes() != before, process)
        time.sleep(moments.uniform(0, 2))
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
    assert "File too large" in finish(process, status=1)[1].splitlines()[-1]
    assert snapshot(tmp_path / "checkpoints").items() >= before.items()
    assert same_weights(ecc_jax.load(tmp_path), saved)
    assert same_weights(train(), ecc_jax.load(workdir))
