"""A model carries its decoder and its channel, and a result says what its weights were."""

import jax
import optax
import pytest

import ecc_jax
from ecc_jax import InputError, Result, reporting
from ecc_jax.methods import SBECC
from tests.helpers import as_flags, exactly

MLP = {"backbone": "mlp", "num_layers": 1, "width": 4, "steps": 2, "batch_size": 4}
pytestmark = pytest.mark.filterwarnings("ignore:with backbone=mlp")


def test_python_the_commands_and_a_saved_file_decode_as_the_training_swept(run, tmp_path):
    flags = "--preset=rerun_sbecc", "--code=hamming_7_4", "--optimizer=adam", *as_flags(MLP)
    sweep = "--ebn0=3", "--max_frames=50"
    run("train", *flags, *sweep, "--solver=heun", "--osd_order=0", "--workdir=w")
    swept, model = Result.load("w/result.json"), ecc_jax.load("w")
    assert swept.decoder.items() >= {("step_size", 0.07), ("solver", "heun"), ("osd_order", 0)}
    model.save("m.npz")
    run("evaluate", "--decoder=m.npz", *sweep, "--output=r.json")
    assert Result.load("r.json").decoder == swept.decoder
    assert model.decoder().record() == ecc_jax.load("m.npz").decoder().record() == swept.decoder
    assert model.decoder(step_size=0.1).record()["step_size"] == 0.1


def test_a_subclass_keeps_its_own_option_under_a_preset():
    class Long(SBECC):
        step_size = 0.11

    def step_size(method):
        made = ecc_jax.pieces("hamming_7_4", preset="rerun_sbecc", method=method, **MLP)
        return made.model(made.init(jax.random.key(0))).decoder().record()["step_size"]

    assert (step_size("sbecc"), step_size(Long)) == (0.07, 0.11)


@pytest.mark.parametrize("link", [{"channel": "rayleigh"}, {"modulation": "qpsk"}])
def test_a_sweep_takes_the_channel_of_the_training_and_a_table_names_it(link):
    made = ecc_jax.pieces("hamming_7_4", **MLP, **link)
    result = exactly(made.model(made.init(jax.random.key(0))).decoder(osd_order=0), 4, 20)
    assert {name: getattr(result, name) for name in link} == link
    assert result.link in reporting.table([result])


def test_a_stopped_run_gives_its_true_step_and_what_began_from_it_goes_stale(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    long = MLP | {"steps": 20, "log_every": 5}
    ecc_jax.train("hamming_7_4", first, callback=lambda now, model: True, **long)
    result = exactly(ecc_jax.load(first).decoder(), 4, 10)
    assert (result.training["steps"], result.training["planned_steps"]) == (5, 20)
    assert result.label.endswith("at step 5 of 20")
    ecc_jax.train("hamming_7_4", second, start_from=first, **MLP)
    assert (
        "at step" not in exactly(ecc_jax.train("hamming_7_4", first, **long).decoder(), 4, 10).label
    )
    with pytest.raises(InputError, match="has others now"):
        ecc_jax.train("hamming_7_4", second, start_from=first, **MLP)


@pytest.mark.parametrize("unused", [{"learning_rate": 0.1}, {"warmup_steps": 3}])
def test_a_schedule_beside_a_finished_optimiser_is_refused(unused):
    with pytest.raises(InputError, match="would have no effect"):
        ecc_jax.train("hamming_7_4", optimizer=optax.sgd(0.01), **MLP, **unused)
