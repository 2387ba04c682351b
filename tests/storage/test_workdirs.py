"""Workdirs under the names, on the disks and in the states that researchers have them."""

import errno
import fcntl
import shutil
from pathlib import Path

import orbax.checkpoint
import pytest

import ecc_jax
from ecc_jax import InputError, storage
from ecc_jax.storage import checkpoints, locks
from tests.helpers import TINY, as_flags, few, same_weights, snapshot
from tests.training.test_training import train

NAMES = ["snr[2-7] */é 符号?/run{1}", "a#b%20c", "snr[2-7]/x", "tab\there", '-dash\'s "quotes"']


@pytest.mark.parametrize("name", few(NAMES, 0))
def test_a_run_trains_resumes_sweeps_and_reports_under_any_name(run, workdir, name):
    ecc_jax.train("hamming_7_4", name, callback=lambda now, _: now.step == 30, **TINY)
    flags = "--code=hamming_7_4", "--ebn0=2", "--max_frames=200", f"--workdir={name}"
    run("train", *as_flags(TINY), *flags)
    assert same_weights(ecc_jax.load(name), ecc_jax.load(workdir))
    assert "direct (mlp)" in run("report", f"./{name}", f"--plot={name}/[plot].png")
    assert not list(Path(name).rglob("state.raw"))


def test_a_checkpoint_that_format_3_left_unmerged_under_brackets_opens(workdir, tmp_path):
    copy = shutil.copytree(workdir, tmp_path / "snr[2-7]")
    for step in (copy / "checkpoints").iterdir():
        (step / "manifest.ocdbt").unlink()
        shutil.rmtree(step / "d", ignore_errors=True)
    assert same_weights(ecc_jax.load(copy), ecc_jax.load(workdir))


def test_a_checkpoint_counts_only_once_it_reads_back(tmp_path, monkeypatch):
    monkeypatch.setattr(orbax.checkpoint.Checkpointer, "save", lambda *_: None)
    with pytest.raises(ecc_jax.EccError, match="could not save"):
        ecc_jax.train("hamming_7_4", tmp_path, **TINY)
    assert not checkpoints.saved_steps(tmp_path)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_disk_without_locks_still_has_one_writer(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locks.exclusive(tmp_path / ".lock", "it"), pytest.raises(InputError, match="another run"):
        locks.exclusive(tmp_path / ".lock", "it").__enter__()
    assert ecc_jax.train("hamming_7_4", tmp_path, **TINY).step == 60
    assert not list(tmp_path.glob(".lock*"))


@pytest.mark.parametrize("left", ["slurm-12.out", "train.log", ".ipynb_checkpoints/a", ".DS_Store"])
def test_a_new_workdir_may_hold_a_log_or_a_hidden_file(tmp_path, left):
    (tmp_path / left).parent.mkdir(exist_ok=True)
    (tmp_path / left).write_text("mine")
    assert ecc_jax.train("hamming_7_4", tmp_path, **TINY).step == 60
    assert (tmp_path / left).read_text() == "mine"


def test_a_failure_to_write_the_metrics_costs_no_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("ecc_jax.storage.metrics._events", lambda rows: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ecc_jax.train("hamming_7_4", tmp_path, **TINY)
    assert ecc_jax.load(tmp_path).step == 20


@pytest.mark.parametrize("name", ["thesis.tex", "code.npz", "settings.json"])
def test_someone_elses_folder_is_refused(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError):
        train(tmp_path)
    assert snapshot(tmp_path) == {tmp_path / name: b"{}"}


def test_two_runs_in_one_workdir_are_refused(tmp_path):
    def second_run(_):
        train(tmp_path)

    with pytest.raises(InputError, match="another run"):
        ecc_jax.train("hamming_7_4", tmp_path, on_progress=second_run, **TINY)
    assert train(tmp_path).step == 60


def test_bucket_paths_stay_untouched():
    assert str(storage.resolve("gs://bucket/run")) == "gs://bucket/run"
    assert storage.resolve("run").is_absolute()


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def write_half():
        with storage.atomic_writer(tmp_path / "file") as stream:
            stream.write(b"new")
            raise OSError("disk full")

    storage.write_bytes(tmp_path / "file", b"old")
    with pytest.raises(OSError, match="disk full"):
        write_half()
    assert snapshot(tmp_path) == {tmp_path / "file": b"old"}
