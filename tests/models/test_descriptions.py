import itertools
import json

import pytest

import ecc_jax
from ecc_jax import InputError, make_decoder
from ecc_jax.decoding.decoder import LinkTraits, throughout
from ecc_jax.models import descriptions
from experiments import evaluate
from experiments.support import decoders
from experiments.support.command import parse
from tests.helpers import BCH, BP, case_of, random_model

WRAPPED = [{}, {"attempts": 3}, {"osd_order": 0}, {"residual_passes": 1, "osd_order": 1}]
CLASSICAL = [
    *((name, {}) for name in descriptions.CLASSICAL),
    ("bp", {"check_rule": "offset_min_sum", "correction": 0.0, "schedule": "layered"}),
    ("bp", {"iterations": 3, "early_exit": False}),
    ("osd", {"order": 1}),
]
NEURAL = [
    ({}, {}),
    ({"block_loss": "every"}, {"iterations": 2, "early_exit": False}),
    ({"method": "ddecc"}, {"search_points": 5, "step_size": 0.1}),
    ({"method": "sbecc"}, {"solver": "heun", "compute_dtype": "bfloat16"}),
    ({"method": "eccfm"}, {"iterations": 2}),
]


def test_every_record_builds_its_decoder_again_and_no_two_are_alike():
    made = [("polar_16_8" if kind == "scl" else BCH, kind, options) for kind, options in CLASSICAL]
    made += [(random_model(BCH, backbone="mlp", **each), None, options) for each, options in NEURAL]
    records = set()
    for (source, kind, options), wrapped in itertools.product(made, WRAPPED):
        decoder = make_decoder(source, kind, **options | wrapped)
        text = json.dumps(decoder.record(), sort_keys=True)
        assert make_decoder(source, json.loads(text)) == decoder
        records.add(text)
    assert len(records) == len(made) * len(WRAPPED)


def test_a_record_of_wrappers_in_any_order_builds_too():
    decoder = ecc_jax.with_retries(ecc_jax.with_osd(ecc_jax.with_retries(BP, 2, perturbation=0.1)))
    assert make_decoder(BCH, decoder.record()) == decoder


def test_flags_presets_and_python_agree():
    flags = "--decoder=bp", "--code=bch_15_7", "--iterations=5", "--attempts=3", "--osd_order=1"
    by_hand = ecc_jax.with_osd(ecc_jax.with_retries(BP, 3), 1)
    assert decoders.plan(parse(evaluate.define, flags)[0]).finish() == by_hand
    for preset, settings in (("small_ddecc", {"method": "ddecc"}), ("fast_mlp", {})):
        model = random_model(BCH, backbone="mlp", **settings)
        by_flag = case_of(f"--preset={preset}", "--code=bch_15_7", "--parity_form=native").decoder(
            model
        )
        assert make_decoder(model, preset=preset) == by_flag != model.decoder()


def test_what_a_link_demands_reaches_every_nested_decoder():
    chain = ecc_jax.with_osd(ecc_jax.with_retries(ecc_jax.classical.near_ml("ldpc_49_24"), 2))
    found = []
    throughout(chain.bound(erasures=True), lambda part: found.append(part.link_traits) or part)
    assert found == [LinkTraits(erasures=True)] * 6
    assert chain.bound(large_llrs=True) == chain
    assert ecc_jax.with_retries(BP).bound(large_llrs=True).inner.link_traits.large_llrs


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((BCH, "bq"), {}, "unknown kind of decoder"),
        ((BCH,), {}, "unknown kind of decoder"),
        ((BCH, "bp"), {"order": 1}, "order does not apply to the bp decoder"),
        ((BCH, "bp"), {"osd_ordering": "last"}, "without osd_order"),
        ((BCH, BP.record()), {"iterations": 1}, "a whole description"),
        ((BCH, {"kind": "own", "name": "os:abort"}), {}, "unknown kind of decoder"),
    ],
)
def test_a_bad_description_is_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        make_decoder(*arguments, **options)


def test_a_record_of_other_weights_is_refused():
    first, second = (random_model(BCH, scale, backbone="mlp") for scale in (0.1, 0.2))
    with pytest.raises(InputError, match="of another direct"):
        make_decoder(first, second.decoder().record())
