"""Workdirs under the names, on the disks and in the states that researchers have them."""

import errno
import fcntl
import json
import shutil
import signal
import sys
import types
from pathlib import Path

import jax
import optax
import orbax.checkpoint
import pytest

import ecc_jax
from ecc_jax import InputError
from ecc_jax.storage import checkpoints, locks
from ecc_jax.training import validation
from tests.helpers import BCH, TINY, as_flags, few, same_weights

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


def test_a_leader_that_orbax_does_not_serve_saves_plain_bytes(workdir, tmp_path, monkeypatch):
    as_process_1 = types.SimpleNamespace(**vars(jax) | {"process_index": lambda: 1})
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "jax", as_process_1)
        ecc_jax.train("hamming_7_4", tmp_path, callback=lambda now, _: now.step == 30, **TINY)
    assert (tmp_path / "checkpoints/30/state.raw").exists()
    assert ecc_jax.load(tmp_path).step == 30
    assert same_weights(ecc_jax.train("hamming_7_4", tmp_path, **TINY), ecc_jax.load(workdir))


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_disk_without_locks_still_has_one_writer(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locks.exclusive(tmp_path / ".lock", "it"), pytest.raises(InputError, match="another run"):
        locks.exclusive(tmp_path / ".lock", "it").__enter__()
    assert ecc_jax.train("hamming_7_4", tmp_path, **TINY).step == 60
    assert not list(tmp_path.glob(".lock*"))


def test_a_run_keeps_to_the_source_that_it_began_from(workdir, tmp_path):
    source, other, run = (tmp_path / name for name in ("source", "other", "run"))
    shutil.copytree(workdir, source)
    ecc_jax.train("hamming_7_4", other, **TINY, seed=1)

    def train(start_from, folder=run):
        return ecc_jax.train("hamming_7_4", folder, start_from=start_from, **TINY)

    first = train(source)
    shutil.rmtree(source)
    assert all(same_weights(train(same), first) for same in (source, workdir, None))
    for start_from, message in ((other, r"the weights of \.\./source"), ("typo", "not a workdir")):
        with pytest.raises(InputError, match=message):
            train(start_from)
    with pytest.raises(InputError, match="begun from scratch"):
        train(other, workdir)


def test_a_run_keeps_the_options_of_the_decoder_that_it_began_from(tmp_path):
    settings = TINY | {"method": "ddecc", "steps": 2}
    source = ecc_jax.train(BCH, **settings).decoder(iterations=3, line_search=False)
    for model in (
        ecc_jax.train(BCH, tmp_path, start_from=source, **settings),
        ecc_jax.load(tmp_path),
    ):
        record = model.decoder().record()
        assert (record["iterations"], record["line_search"]) == (3, False)
        assert model.decoder(iterations=5).iterations == 5
    document = json.loads((tmp_path / "settings.json").read_text())
    document["decoder_options"] = {"solver": "this:s"}
    (tmp_path / "settings.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="never imported"):
        ecc_jax.load(tmp_path).decoder()
    assert "this" not in sys.modules


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_bytes(b"PK")])
def test_lost_best_weights_are_said_to_be_gone(run, monkeypatch, spoil):
    flags = *as_flags(TINY), "--code=hamming_7_4", "--workdir=w", "--noevaluate", "--keep_best"
    flags += ("--validate_every=10",)
    rates = iter([0.3, 0.1, 0.2, 0.2, 0.2, 0.2])
    monkeypatch.setattr(validation, "measure", lambda _: {"validation_ber": next(rates)})
    assert "step 20 of 60, the best in validation" in run("train", *flags)
    spoil(Path("w/best.npz"))
    with pytest.warns(UserWarning, match="the best weights, of step 20, are gone"):
        assert ecc_jax.load("w").step == 60
    assert "the best" not in run("train", *flags)


def test_a_schedule_free_optimiser_is_refused(tmp_path):
    with pytest.raises(InputError, match="schedule_free_eval_params"):
        ecc_jax.train(BCH, tmp_path / "w", optimizer=optax.contrib.schedule_free_adamw, **TINY)
    assert not (tmp_path / "w").exists()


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


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGUSR2"])
def test_a_schedulers_signal_saves_the_run(run, monkeypatch, name):
    def signalled(model):
        signal.raise_signal(number)
        return {"validation_ber": 0.1}

    number = getattr(signal, name)
    monkeypatch.setattr(validation, "measure", signalled)
    flags = *as_flags(TINY), "--code=hamming_7_4", "--workdir=w", "--validate_every=25"
    assert "to resume" in run("train", *flags, status=128 + number)
    assert 25 <= ecc_jax.load("w").step <= 30
