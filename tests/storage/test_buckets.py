"""Workdirs and results in an object store that misbehaves. Nothing here leaves memory."""

import shutil
import threading
import time

import pytest

import ecc_jax
from ecc_jax import EccError, InputError, Result, storage
from ecc_jax.storage import checkpoints, locks, metrics
from tests.helpers import BP, TINY, counts, exactly, same_weights, snapshot
from tests.object_store import ObjectStore

RUN = "bucket://lab/run[1]"


@pytest.fixture(autouse=True)
def store():
    ObjectStore.reset()


def train(**options):
    return ecc_jax.train("hamming_7_4", RUN, **TINY | options)


def test_a_workdirs_life_survives_a_kill_at_any_request(workdir, monkeypatch, run):
    ObjectStore.objects["lab/run[1]/"] = b""  # as a web console makes a folder
    moments, request = [], ObjectStore.request

    def recorded(self, kind, act):
        try:
            return request(self, kind, act)
        finally:
            with self.lock:
                moments.append(dict(self.objects))

    def visit(now, model):
        if now.step in (30, 50):
            while now.step - 10 not in checkpoints.saved_steps(storage.resolve(RUN)):
                time.sleep(0.01)
            assert ecc_jax.load(RUN).step == now.step - 10
            with pytest.raises(InputError, match="another run"):
                train()

    with monkeypatch.context() as patch:
        patch.setattr(ObjectStore, "request", recorded)
        assert same_weights(train(callback=visit), ecc_jax.load(workdir))
    assert "lab/run[1]/.lock" not in ObjectStore.objects

    # What a kill leaves is the store as it stood after some request.
    newest = []
    for objects in moments:
        ObjectStore.objects = objects
        newest.append(max(checkpoints.saved_steps(storage.resolve(RUN)), default=0))
    assert newest == sorted(newest)
    for moment in (newest.index(20) - 2, newest.index(40) - 2, newest.index(60) - 1):
        ObjectStore.objects = moments[moment] | {"lab/run[1]/.lock": b"0 expired"}
        assert same_weights(train(), ecc_jax.load(workdir))
        assert [row["step"] for row in metrics.read(storage.resolve(RUN))] == list(
            range(10, 61, 10)
        )
    run("evaluate", f"--decoder={RUN}", "--ebn0=2", f"--output={RUN}/result.json")
    assert "direct (mlp)" in run("report", RUN)


def test_a_results_life():
    path = f"{RUN}/result.json"

    def second_writer(_):
        with pytest.raises(InputError, match="another run"):
            exactly(BP, 2, 100, output=path)

    exactly(BP, [2, 3], 5000, output=path, should_stop=lambda: True, on_progress=second_writer)
    assert 0 < Result.load(path).points[0].frames < 5000
    exactly(BP, [2, 3], 5000, output=path)
    exactly(BP, [2, 3, 4], 8000, output=path)
    assert counts(Result.load(path)) == counts(exactly(BP, [2, 3, 4], 8000))
    assert list(ObjectStore.objects) == ["lab/run[1]/result.json"]


def test_a_write_is_one_request_and_training_does_not_wait_for_it(monkeypatch):
    ObjectStore.reset()
    storage.write_bytes("bucket://lab/file", b"content")
    assert ObjectStore.requests == {"put": 1}

    finished, save, saved = threading.Event(), checkpoints.save, []

    def stalled(folder, state):
        assert finished.wait(60)
        saved.append(int(state.step))
        save(folder, state)

    monkeypatch.setattr(checkpoints, "save", stalled)
    train(on_progress=lambda now: now.step == 60 and finished.set())
    assert saved[-1] == ecc_jax.load(RUN).step == 60


def test_a_lease_outlives_failed_renewals_and_a_lost_one_stops_the_writer(monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.2)
    lock = storage.resolve("bucket://lab/.lock")
    with locks.exclusive(lock, "it") as check:
        ObjectStore.failures = 1
        time.sleep(0.3)
        ObjectStore.failures, before = 0, time.time()
        deadline = before + 30
        while float(ObjectStore.objects["lab/.lock"].split()[0]) < before + 0.3:
            assert time.time() < deadline
            time.sleep(0.01)
        check()
        ObjectStore.failures = 1
        time.sleep(0.3)
        ObjectStore.objects["lab/.lock"], ObjectStore.failures = b"1e99 another", 0
        with pytest.raises(EccError, match="taken over"):
            check()
    assert ObjectStore.objects["lab/.lock"] == b"1e99 another"


@pytest.mark.parametrize("status", [403, 503])
def test_a_stores_own_error_is_one_line(run, status):
    ObjectStore.failures, ObjectStore.status = 1, status
    flags = "--decoder=hard", "--code=bch_15_7", f"--output={RUN}.json"
    assert f"HTTP {status}" in run("evaluate", *flags, status=1)


@pytest.mark.parametrize("failures", [1, 10**6])
def test_a_read_error_is_never_taken_for_damage(tmp_path, workdir, monkeypatch, failures):
    copy, read, left = shutil.copytree(workdir, tmp_path / "copy"), open, [failures]
    before = snapshot(copy)

    def flaky(path, *arguments, **options):
        if "/checkpoints/60/" in str(path) and left[0] > 0:
            left[0] -= 1
            raise OSError(5, "Input/output error")
        return read(path, *arguments, **options)

    with monkeypatch.context() as patch:
        for name in ("builtins.open", "io.open"):
            patch.setattr(name, flaky)
        with pytest.raises(OSError, match="Input/output"):
            ecc_jax.train("hamming_7_4", copy, **TINY)
    assert left[0] < failures
    assert snapshot(copy) == before
    assert ecc_jax.train("hamming_7_4", copy, **TINY).step == 60
