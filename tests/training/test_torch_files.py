"""PyTorch's files as researchers have them, and as damage or malice would make them."""

import argparse
import contextlib
import io
import pickle
import resource
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, codes
from ecc_jax.networks.ecct import self_attention_mask
from ecc_jax.training.convert import state_dicts
from tests.helpers import THOROUGH, few, finish, same_weights, start, thorough
from tests.torch_writer import Tensor, saved, state_dict, whole_model

CODE = codes.get("hamming_7_4")


def arrays_of_an_ecct():
    layer = {f"self_attn.linears.{index}": (4, 4) for index in range(4)}
    layer |= {"feed_forward.w_1": (16, 4), "feed_forward.w_2": (4, 16)}
    layer |= {f"sublayer.{index}.norm": (4,) for index in range(2)}
    shapes = {f"decoder.layers.0.{name}": shape for name, shape in layer.items()}
    shapes |= {"decoder.norm": (4,), "oned_final_embed.0": (1, 4), "out_fc": (7, 10)}
    shapes = {"src_embed": (10, 4)} | {
        f"{name}.{leaf}": shape[:size]
        for name, shape in shapes.items()
        for leaf, size in (("weight", 2), ("bias", 1))
    }
    random = np.random.default_rng(0)
    weights = {name: random.normal(size=shape).astype("f") for name, shape in shapes.items()}
    return weights | {"src_mask": ~self_attention_mask(CODE.parity_check)[None, None]}


ECCT = arrays_of_an_ecct()
DDECC = ECCT | {"time_embed.weight": np.ones((8, 4), "f")}
HEADS = {"decoder.layers.0.self_attn.h": 2}


def read(content, key=None):
    Path("file").write_bytes(content)
    return state_dicts.read("file", key, "out_fc.weight", ".*")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


FORMS = {
    "a state dict": lambda: state_dict(ECCT),
    "a whole model": lambda: whole_model(ECCT),
    "in DataParallel": lambda: whole_model({f"module.{name}": it for name, it in ECCT.items()}),
    "compiled": lambda: whole_model({f"_orig_mod.{name}": it for name, it in ECCT.items()}),
    "compiled in part": lambda: state_dict(
        {name.replace("layers.0.", "layers.0._orig_mod."): it for name, it in ECCT.items()}
    ),
    "beside a long history": lambda: {"net": state_dict(ECCT), "ber": [0.5] * 120_000},
    "beside other things": lambda: {
        "args": argparse.Namespace(h=8),
        "loss": np.float64(0.1),
        "optimizer": {"state": {0: state_dict({"exp_avg": np.ones(3, "f")})}},
        (1, 2): [None, b"bytes", 2**70],
        "net": state_dict(ECCT),
    },
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("zipped", "protocol"), [(True, 2), (True, 5), (False, 2)])
def test_every_form_gives_the_same_arrays(form, zipped, protocol):
    found = read(saved(FORMS[form](), zipped=zipped, protocol=protocol))
    assert len(found) == len(ECCT)
    for name, value in ECCT.items():
        assert np.array_equal(found[name.replace("embed.0.", "embed.")], value)


def test_half_precisions_are_widened():
    found = read(
        saved({"a": Tensor(np.array([1.5, -2], "e")), "b": Tensor(np.array([0xBFC0], "H"))})
    )
    assert (found["a"].tolist(), found["b"].tolist()) == ([1.5, -2], [-1.5])


def test_one_of_several_models_is_chosen_by_its_key():
    other = state_dict(ECCT | {"out_fc.bias": np.zeros(7, "f")})
    with pytest.raises(InputError, match="several models, under net, ema; choose one with --key"):
        read(content := saved({"net": state_dict(ECCT), "ema": other}))
    assert not read(content, "ema")["out_fc.bias"].any()
    with pytest.raises(InputError, match="choose one with --key"):
        read(saved({"ema": other, "model": state_dict(ECCT)}))


def test_a_file_without_checksums_is_whole():
    content = saved(state_dict(ECCT))
    for member in zipfile.ZipFile(io.BytesIO(content)).infolist():
        content = content.replace(member.CRC.to_bytes(4, "little"), bytes(4))
    assert np.array_equal(read(content)["out_fc.bias"], ECCT["out_fc.bias"])


def test_a_safetensors_file_is_named_as_such():
    header = b'{"a":{"dtype":"F32","shape":[1],"data_offsets":[0,4]}}'
    with pytest.raises(InputError, match="it is a safetensors file"):
        read(len(header).to_bytes(8, "little") + header + bytes(4))


def converted(value, workdir="w", **options):
    Path("best_model").write_bytes(saved(value))
    return ecc_jax.convert("best_model", workdir, **options)


def test_a_whole_model_tells_its_heads_and_its_variance_step():
    whole = whole_model(DDECC, HEADS | {"sigma": 0.02, "betas": np.full((8, 1), 0.02, "f")})
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model = converted(whole)
    assert (model.settings.num_heads, model.settings.variance_step) == (2, 0.02)
    for given, lacking in (
        ({"num_heads": 2}, "variance_step"),
        ({"variance_step": 1}, "num_heads"),
    ):
        with pytest.raises(InputError, match=f"give --{lacking}"):
            converted(state_dict(DDECC), "other", **given)
    told = converted(state_dict(DDECC), "other", num_heads=2, variance_step=0.02)
    assert same_weights(told, model)


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (whole_model(ECCT, HEADS), {"num_heads": 4}, "trained with num_heads=2, not 4"),
        (whole_model(DDECC, HEADS | {"betas": np.arange(8, dtype="f")}), {}, "not the same"),
        (whole_model(ECCT, HEADS), {"variance_step": 0.01}, "only to a model of DDECC"),
        (
            whole_model(ECCT | {"mixer.weight": np.ones(2, "f")}, HEADS),
            {},
            "no use for mixer.weight",
        ),
        (whole_model(ECCT, HEADS), {"code": "bch_15_7"}, "another code than bch_15_7"),
        (state_dict(dict(list(ECCT.items())[:-1])), {}, "trained on as --code"),
        (state_dict(dict(list(ECCT.items())[:-1])), {"code": "bch_15_7"}, "an H of 3 rows"),
        ({"a": Tensor(np.ones(4, "f"), 0, (5,), (1,))}, {}, "truncated or damaged"),
        ({"a": Tensor(np.ones(4, "f"), 0, (2**20, 2**20), (0, 0))}, {}, "more than 134,217,728"),
        ({"a": Tensor(np.ones(4, "f"), 3, (2,), (-1,))}, {}, "the tensor a is damaged"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_would_be_another_model_is_refused_by_name(value, options, message):
    with pytest.raises(InputError, match=message):
        converted(value, **options)
    assert not Path("w").exists()


def test_a_model_without_a_mask_attends_to_everything():
    unmasked = state_dict(dict(list(ECCT.items())[:-1]))
    model = converted(unmasked, num_heads=2, code="hamming_7_4")
    mask = np.unpackbits(np.frombuffer(model.network.config.packed_mask, np.uint8), count=100)
    assert (mask.all(), model.code.name) == (True, "hamming_7_4")


@thorough
@pytest.mark.parametrize(
    ("name", "logged"),
    [("float", (4.37, 5.65)), ("frozen", (4.06, 5.14)), ("ternary", (4.06, 5.14))],
)
def test_fully_trained_models_sweep_to_their_owners_logs(reference, name, logged):
    model = ecc_jax.convert(reference / f"trained_aecct/{name}_bch_31_16.pth", "w", 8)
    errors = 5000
    result = ecc_jax.sweep(model.decoder(), [4, 5], min_frame_errors=errors)
    found = [-np.log(point.ber.estimate) for point in result.points]
    print(name, found)
    assert found == pytest.approx(logged, abs=0.1)
    assert "torch" not in sys.modules


class Trap:
    def __init__(self, *call):
        self.call = call

    def __reduce__(self):
        return self.call


@pytest.mark.parametrize("zipped", [True, False])
def test_a_file_that_names_a_function_runs_nothing(zipped):
    traps = [Trap(open, ("sprung", "w")), Trap(exec, ("open('sprung', 'w')",))]
    content = saved({"traps": traps, "model": state_dict(ECCT)}, zipped=zipped)
    assert len(read(content)) == len(ECCT)
    with pytest.raises(InputError, match=r"not one that torch\.save wrote"):
        read(b"\x80\x02cthis\ns\n.")
    assert not Path("sprung").exists()
    assert "this" not in sys.modules
    pickle.loads(pickle.dumps(traps[0])).close()
    assert Path("sprung").exists(), "the trap works"


def with_pickle(content, change):
    whole = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(whole, "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith(".pkl") else old.read(name))
    return whole.getvalue()


def fuzz(count):
    """Run in a process of its own, under a cap on its memory and its time."""
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**30,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (60 + count // 25,) * 2)
    random = np.random.default_rng(0)

    def damaged(content):
        content = bytearray(content)
        for place in random.integers(len(content), size=random.integers(1, 4)):
            taken = random.integers(len(content))
            others = random.bytes(1), b"\xff" * 4, b"", content[taken : taken + 20]
            content[place : place + random.choice([0, 1, 1, 30])] = others[random.integers(4)]
        return bytes(content)

    circle = whole_model(ECCT)
    circle._modules["again"] = circle
    wide = state_dict(ECCT)
    for _ in range(4):
        wide = dict.fromkeys(map(str, range(1000)), wide)
    nested = b"\x80\x02}N" + b"\x85" * 500_000 + b"Ns."
    doubled = b"\x80\x02}N" + b"2\x86" * 200 + b"Ns."
    huge = b"\x80\x04\x8e" + (2**40).to_bytes(8, "little")
    zips = [saved(form()) for form in FORMS.values()]
    pickled = nested, doubled, huge, *few([b"N" * 10**7, b"N" * 10**8], 1)
    hostile = [
        saved(circle),
        saved(wide),
        *(with_pickle(zips[0], lambda _, it=it: it) for it in pickled),
    ]
    for content in hostile:
        with pytest.raises(InputError):
            read(content)
    whole, refused = [*zips, *(saved(form(), zipped=False) for form in FORMS.values())], []
    for index in range(count):
        content = whole[index % len(whole)]
        is_inside = content.startswith(b"PK") and random.random() < 0.7
        try:
            with contextlib.suppress(UserWarning):
                read(with_pickle(content, damaged) if is_inside else damaged(content))
        except InputError as error:
            refused.append(repr(error.__context__.__context__))
    assert not [cause for cause in refused if "MemoryError" in cause]
    print(len(refused))


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_a_damaged_or_hostile_file_is_only_ever_refused():
    count = 20_000 if THOROUGH else 200
    refused, _ = finish(start(__name__, count), seconds=300 + count // 25)
    assert count / 2 < int(refused) < count


if __name__ == "__main__":
    fuzz(int(sys.argv[1]))
