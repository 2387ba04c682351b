"""Settings that follow a rule, and runs that are given minutes in place of steps."""

import pytest

import ecc_jax
from ecc_jax import InputError, channels
from ecc_jax.config.settings import OF_THE_NETWORK
from ecc_jax.methods import building
from ecc_jax.runtime import devices
from experiments.reproduction import declarations
from tests.helpers import case_of

OF_THE_RECIPE = {"initialization", "stream_scale", "attention_dropout", "variance_step"}


def settings_of(code="bch_63_51", **keywords):
    return ecc_jax.pieces(code, **keywords).network.config.settings


@pytest.mark.parametrize("name", ["ddecc", "eccfm", "sbecc", "eccm", "crossmpt"])
def test_a_full_preset_has_its_papers_network(name):
    ours, theirs = (settings_of(preset=f"{size}_{name}") for size in ("full", "paper"))
    changed = OF_THE_NETWORK.intersection(ours.differences(theirs))
    assert changed <= OF_THE_RECIPE | {"sigma_min", "sigma_max"}


def test_wider_and_longer_runs_get_a_lower_rate_and_longer_ones_a_larger_batch():
    short, long, narrow = (
        settings_of(preset="full_crossmpt", steps=steps, width=width)
        for steps, width in ((8000, 128), (200_000, 128), (8000, 32))
    )
    assert long.learning_rate < short.learning_rate < narrow.learning_rate
    assert long.batch_size > short.batch_size == narrow.batch_size


def test_a_given_value_beats_auto_and_the_commands_agree_with_python():
    given = {"learning_rate": 0.5, "steps": 9000}
    flagged = case_of("--preset=full_sbecc", "--learning_rate=0.5", "--steps=9000").network
    assert flagged.config.settings == settings_of("bch_63_45", preset="full_sbecc", **given)
    assert flagged.config.settings.learning_rate == 0.5


@pytest.mark.parametrize("name", ["bch_63_51", "polar_64_32", "ldpc_121_60"])
def test_the_training_noise_spans_four_decibels_on_any_code(name):
    code = ecc_jax.codes.get(name)
    sigma, score = channels.noise_sigma(4, code.rate), settings_of(name, preset="full_sbecc")
    assert score.sigma_min < sigma < score.sigma_max
    assert settings_of(name, preset="full_ddecc").variance_step * (code.m + 5) > sigma**2


def test_with_shared_weights_the_noise_is_scaled_to_the_codes_rate_only_once():
    config = ecc_jax.pieces("bch_63_51", preset="full_sbecc", embedding="shared").network.config
    least, most = building.method_of(config).sigmas
    assert least < channels.noise_sigma(4, config.code.rate) < most


def test_the_narrow_range_of_sigma_is_refused_without_a_step_size():
    with pytest.raises(InputError, match="give a step_size"):
        ecc_jax.train("hamming_7_4", method="sbecc", sigma_min="auto", sigma_max="auto", steps=1)


def test_only_a_gpu_gets_bfloat16():
    for platform, wanted in (("cpu", "float32"), ("tpu", "float32"), ("cuda", "bfloat16")):
        with devices.targeting(platform):
            assert settings_of(preset="full_eccm").compute_dtype == wanted


def test_minutes_are_refused_where_they_could_not_hold(run):
    with pytest.raises(InputError, match="not both"):
        ecc_jax.train("hamming_7_4", minutes=1, steps=5)
    with pytest.raises(InputError, match="give steps"):
        ecc_jax.grid("hamming_7_4", minutes=1)
    flags = "--codes=hamming_7_4", "--decoders=tiny", "--workdir=table", "--minutes=1"
    assert "give steps" in run("table", *flags, status=2)


def test_the_full_size_swaps_the_presets_and_keeps_the_papers_decoders():
    arms = {arm.label: arm for arm in declarations.read("sbecc/table", "full").arms}
    assert [arms[name].preset for name in ("SB-ECC", "BP-50")] == ["full_sbecc", None]
    assert arms["SB-ECC"].options == {"step_size": 0.07}
    [long] = [it for it in declarations.read("eccfm/table_9", "full").arms if it.label == "DDECC"]
    assert long.by_code["ldpc_529_440"]["step_size"] == 0.0025


def test_decoders_narrow_an_experiment(run):
    flags = "--experiment=eccm/table_1", "--size=full", "--codes=bch_31_16", "--dry_run"
    [row] = [
        it for it in run("reproduce", *flags, "--decoders=eccm,BP-5").splitlines() if "/t" in it
    ]
    assert row.split()[1:3] == ["2", "1"]
    assert "eccm" in run("reproduce", *flags, "--decoders=ECMM", status=2)
