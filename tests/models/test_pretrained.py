import itertools
import json

import numpy as np
import pytest

import ecc_jax
from benchmarks import reproduction
from benchmarks.headline import MAIN_TABLES
from ecc_jax import Result, Settings, classical, codes
from ecc_jax.config import presets
from ecc_jax.models import shipped
from ecc_jax.reporting import published
from experiments.reproduction import declarations, planning, scopes
from tests.helpers import ROOT, case_of, exactly, few, thorough, transmit

CODES = [
    *("bch_31_16", "bch_63_36", "bch_63_45", "bch_63_51", "ccsds_128_64"),
    *("ldpc_49_24", "ldpc_121_60", "ldpc_121_70", "ldpc_121_80"),
    *("polar_64_32", "polar_64_48", "polar_128_64", "polar_128_86", "polar_128_96"),
]
PAPER_CODES = "bch_63_45", "ldpc_49_24", "polar_64_32"
OF_PAPERS = list(itertools.product(PAPER_CODES, shipped.PAPERS))


@pytest.mark.parametrize(
    ("name", "paper"), few([*((name, None) for name in CODES), *OF_PAPERS], 0, -1)
)
def test_each_card_names_the_preset_that_made_it(name, paper):
    card = shipped.record_of(name, paper)
    config = case_of(f"--preset={card['preset']}").network.config
    assert not config.settings.differences(Settings.from_dict(card["settings"]))
    assert config.code == shipped.read(name, paper).code
    assert 0 < card["training_seconds"] < (1800 if paper else 3600)


@thorough
@pytest.mark.parametrize("name", CODES)
def test_the_search_still_finds_each_one_pass_decoders_graph(name):
    entry, config = (
        shipped.read(name, "one_pass"),
        case_of(f"--preset=fast_one_pass_{name}").network.config,
    )
    assert not config.settings.differences(entry.settings)
    assert config.code == entry.code
    assert entry.options == presets.decoding(f"fast_one_pass_{name}")


@pytest.mark.parametrize("name", CODES)
def test_each_one_pass_decoder_has_no_retries_and_is_the_one_that_the_docs_measured(name):
    sweeps = json.loads((ROOT / f"docs/results/pretrained/{name}.json").read_text())["results"]
    record = ecc_jax.pretrained(name, "one_pass").record()
    assert record == sweeps["one pass, ours, plain"]["decoder"]
    assert record["kind"] == "network"


@pytest.mark.parametrize(("name", "paper"), few(OF_PAPERS, 1))
@pytest.mark.optimized
def test_each_papers_decoder_mends_most_flips_and_is_the_one_that_the_docs_measured(name, paper):
    decoder = ecc_jax.pretrained(name, paper)
    assert (
        decoder.record() == Result.load(ROOT / f"docs/results/papers/{name}/{paper}.json").decoder
    )
    sent, signal = transmit(decoder.code, 4, 256, seed=77)
    bits = ecc_jax.decode(decoder, signal, ebn0_db=4).bits
    assert (bits != sent).sum() < 0.15 * ((signal < 0) != sent).sum()


RERUNS = [(name, kind) for kind in shipped.RERUNS for name in shipped.names(kind)]


@pytest.mark.parametrize("kind", shipped.RERUNS)
def test_each_rerun_ships_as_its_main_table_declares_it(kind, tmp_path):
    experiment = declarations.read(MAIN_TABLES[kind.removeprefix("rerun_")], "small")
    long_runs = {
        case.code.name: case
        for case in planning.cases(experiment, {}, tmp_path)
        if case.arm.learning_curve and scopes.standing(experiment, case).is_subject
    }
    assert sorted(long_runs) == shipped.names(kind)
    for name, case in long_runs.items():
        model = shipped.read(name, kind)
        assert not model.settings.differences(case.network.config.settings)
        assert (model.code, model.options) == (case.network.config.code, case.arm.options)


@thorough
@pytest.mark.parametrize(("name", "kind"), RERUNS)
def test_a_shipped_rerun_scores_what_its_report_says(name, kind):
    cells = reproduction.stored()[MAIN_TABLES[kind.removeprefix("rerun_")]]["cells"]
    [(_, low, high)] = [
        cell["ours"]
        for cell in cells
        if (cell["code"], cell["level"], cell["quantity"]) == (name, 4, published.BER)
        and cell["decoder"].replace("-", "").lower() == kind.removeprefix("rerun_")
    ]
    ber = exactly(ecc_jax.pretrained(name, kind), 4, 3000).at(4).ber
    # Both figures are samples, so it is their intervals that must meet.
    assert max(ber.low, np.exp(-high)) < min(ber.high, np.exp(-low))


@thorough
@pytest.mark.parametrize("name", CODES)
@pytest.mark.optimized
def test_each_beats_converged_bp_on_independent_frames(name):
    sent, signal = transmit(codes.get(name), 2.5, 256, seed=77)
    ours, theirs = (
        (ecc_jax.decode(decoder, signal, ebn0_db=2.5).bits != sent).any(axis=1).sum()
        for decoder in (ecc_jax.pretrained(name), classical.bp(name))
    )
    assert ours < theirs


def test_a_users_file_of_the_same_code_gets_the_decoder(run):
    code = codes.get("polar_64_48")
    codes.write_alist(code.systematic(), "mine.alist")
    sent, signal = transmit(code, 7, 100)
    np.save("y.npy", signal)
    run("decode", "--decoder=pretrained", "--code=mine.alist", "--input=y.npy", "--output=x.npy")
    assert (sent != (signal < 0)).any()
    assert np.array_equal(np.load("x.npy"), sent)
