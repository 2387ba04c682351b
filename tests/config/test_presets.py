"""Presets and flagfiles."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

from ecc_jax.channels import axes
from ecc_jax.config import flagfiles, presets
from ecc_jax.models.model import count_parameters
from ecc_jax.runtime import devices
from ecc_jax.training import step
from tests.helpers import (
    PAPERS,
    THOROUGH,
    case_of,
    planned,
)


@pytest.mark.parametrize("preset", [name for name in PAPERS if not name.endswith("bp")])
def test_paper_presets_have_the_published_size(preset):
    size = count_parameters(case_of(f"--preset={preset}").network)
    assert round(size / 1e6, 1) == (1.4 if preset == "paper_eccfm" else 1.2)


@pytest.mark.skipif(not THOROUGH, reason="minutes of compiling; set ECC_JAX_THOROUGH=1")
@pytest.mark.parametrize("code", ["bch_63_45", "ldpc_529_440"])
@pytest.mark.parametrize("preset", PAPERS)
def test_paper_presets_take_a_step(preset, code):
    network, mesh = (
        case_of(f"--preset={preset}", f"--code={code}", "--batch_size=2").network,
        devices.mesh(1),
    )
    before = step.fresh_state(network)
    after, loss = step.lone_run(network, mesh, before)(1)
    assert 0 < loss.sum() < 100
    assert not all(jax.tree.leaves(jax.tree.map(np.array_equal, before.weights, after.weights)))


@pytest.mark.parametrize(
    ("preset", "code", "form", "batch_size"),
    [
        ("ddecc", "polar_128_64", "systematic", 128),
        ("ddecc", "ldpc_49_24", "native", 128),
        ("eccm", "polar_64_32", "systematic", 128),
        ("eccm", "polar_128_64", "native", 128),
        ("aecct", "bch_63_45", "systematic", 128),
        ("sbecc", "polar_64_32", "systematic", 256),
        ("sbecc", "ldpc_121_80", "native", 128),
    ],
)
def test_each_program_has_its_own_form_of_h_and_batch(preset, code, form, batch_size):
    settings = case_of(f"--preset=paper_{preset}", f"--code={code}").network.config.settings
    assert (settings.parity_form, settings.batch_size) == (form, batch_size)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_flagfiles_as_people_save_them(run, encoding):
    Path("configs").mkdir()
    Path("configs/base.cfg").write_text("--num_layers 3\n--width=64\n")
    text = '--code="hamming_7_4"  # für später\r\n--flagfile=base.cfg\r\n'
    text += "\r\n--Width = 16\r\n--workdir=my run\r\n"
    Path("configs/run.cfg").write_bytes(text.encode(encoding))
    output = run("train", "--seed=5", "--flagfile", "configs/run.cfg", "--dry_run")
    assert {"num_layers: 3", "width: 16", "seed: 5", "workdir: my run"} <= set(output.splitlines())
    assert re.search(r"(?m)^parameters: \d+$", output)


def test_swapping_a_presets_parts_drops_their_settings():
    settings = case_of(
        "--preset=quickstart", "--method=sbecc", "--backbone=mlp"
    ).network.config.settings
    assert (settings.variance_step, settings.head, settings.batch_size) == (0, "dense", 64)


def test_the_command_line_wins_wherever_the_preset_stands():
    assert case_of("--steps=7", "--preset=quickstart").network.config.settings.steps == 7


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("4,5,6", [4, 5, 6]),
        ("2:3:0.5", [2, 2.5, 3]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("-1:1,6", [-1, 0, 1, 6]),
        ("5,5", [5]),
    ],
)
def test_ebn0_lists_and_ranges(text, levels):
    assert axes.checked_levels(presets.value_of("ebn0", text)) == levels


@pytest.mark.parametrize("name", presets.names())
def test_a_preset_means_the_same_in_python_as_by_flag(name):
    settings = case_of(f"--preset={name}", "--parity_form=native").network.config.settings
    assert planned(None, name, {"parity_form": "native"}).config.settings == settings
    assert settings.steps >= 400


def test_every_preset_has_one_family_and_only_known_options():
    listed = [name for prefix in presets.FAMILIES for name in presets.names(prefix)]
    assert sorted([*listed, "quickstart", "tiny", "any_code"]) == presets.names()
    assert all(presets.read(name).keys() <= {"code", *presets.KEYS} for name in flagfiles.presets())
