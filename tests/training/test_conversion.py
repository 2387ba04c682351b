import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, channels, diagnostics
from ecc_jax.methods.building import method_of
from ecc_jax.methods.method import magnitude_inputs
from tests.helpers import few, thorough

OPTIONS = {
    "decoded": {},
    "decoded_fixed_step": {"line_search": False},
    "decoded_line_search": {"line_search": True},
    "decoded_euler": {"solver": "euler"},
    "decoded_dpm": {"solver": "dpm"},
}


def path_of(reference, name, part="state_dict"):
    return reference / "checkpoints" / f"{name}_ldpc_n49_k24.{part}.npz"


@pytest.mark.parametrize("name", few(["ecct", "crossmpt", "ddecc", "sbecc"], 1, 3))
def test_converted_checkpoints_match_the_authors_programs(reference, run, name):
    run(
        "convert",
        f"--state_dict={path_of(reference, name)}",
        "--num_heads=4",
        "--workdir=w",
        *["--variance_step=0.01"] * (name == "ddecc"),
    )
    model, theirs = ecc_jax.load("w"), np.load(path_of(reference, name, "frames"))
    signal, method = theirs["received"], model.settings.method
    assert np.array_equal(model.code.parity_check, theirs["parity_check"])
    assert (model.code.name, model.settings.parity_form) == ("ldpc_49_24", "native")

    sigma = np.full(len(signal), channels.noise_sigma(4, model.code.rate), np.float32)
    outputs = jax.jit(
        lambda y: model.network.apply(
            model.weights, *method_of(model.network.config).inputs(y, sigma)
        )
    )(signal.T).T
    assert np.abs((-outputs if method == "direct" else outputs) - theirs["output"]).max() < 1e-4

    for key in OPTIONS.keys() & theirs.keys():
        bits = ecc_jax.decode(model.decoder(**OPTIONS[key]), signal).bits
        assert (bits == theirs[key]).all(axis=1).mean() >= 0.99
    if method == "ddecc":
        first = diagnostics.trajectory(model.decoder(iterations=1), signal, 4).belief[1]
        np.testing.assert_allclose(first, theirs["first_iterate_line_search"], atol=1e-4)


@thorough
@pytest.mark.parametrize("name", ["aecct", "aecct_ternary"])
def test_both_phases_of_aecct_match_the_authors_program(reference, run, name):
    said = run(
        "convert", f"--state_dict={path_of(reference, name)}", "--num_heads=4", "--workdir=w"
    )
    assert ("ternary aecct" in said) == (name == "aecct_ternary")
    model, theirs = ecc_jax.load("w"), np.load(path_of(reference, name, "frames"))
    inputs = magnitude_inputs(model.code, jnp.asarray(theirs["received"].T))
    outputs = -jax.jit(model.network.apply)(model.weights, *inputs).T
    errors = np.abs(outputs - theirs["output"]).max(axis=1)
    bits = ecc_jax.decode(model.decoder(), theirs["received"]).bits
    alike = (bits == theirs["decoded"]).all(axis=1).mean()
    print(name, errors.max(), np.median(errors), alike)
    # In the ternary model a rounding can tip, which moves a few frames by more.
    assert (errors.max() if name == "aecct" else np.median(errors)) < 1e-4
    assert alike >= 0.97


def test_other_depths_and_wrapped_names_convert(reference, tmp_path):
    theirs = dict(np.load(path_of(reference, "crossmpt")))
    single = {
        f"module.{key}": value
        for key, value in theirs.items()
        if "layers.1" not in key and "norm2" not in key
    }
    deep = theirs | {
        key.replace("layers.1", f"layers.{layer}"): value + layer
        for key, value in theirs.items()
        for layer in range(2, 11)
        if "layers.1" in key
    }
    for layers, arrays in ((1, single), (11, deep)):
        np.savez(tmp_path / "state.npz", **arrays)
        model = ecc_jax.convert(tmp_path / "state.npz", tmp_path / str(layers), 4)
        assert model.settings.num_layers == layers
    last = model.weights["params"]["backbone"]["blocks_10"]["query"]["kernel"]
    assert np.array_equal(last, deep["decoder.layers.10.self_attn.linears.0.weight"])


def test_a_reduced_matrix_is_recorded_as_systematic(reference, tmp_path):
    theirs = dict(np.load(path_of(reference, "crossmpt")))
    reduced = ecc_jax.codes.get("ldpc_49_24").systematic().parity_check
    theirs |= {
        "src_mask_CN": reduced == 0,
        "src_mask_VN": reduced.T == 0,
        "src_embed_CN": theirs["src_embed_CN"][:25],
        "out_fc.weight": theirs["out_fc.weight"][:, : 49 + 25],
    }
    np.savez(tmp_path / "state.npz", **theirs)
    assert (
        ecc_jax.convert(tmp_path / "state.npz", tmp_path / "w", 4).settings.parity_form
        == "systematic"
    )


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_pickle_is_never_run(tmp_path):
    (tmp_path / "model.pt").write_bytes(pickle.dumps(Trap(tmp_path / "sprung"), protocol=2))
    np.savez(tmp_path / "model.npz", weights=np.array([Trap(tmp_path / "sprung")]))
    for name in ("model.pt", "model.npz"):
        with pytest.raises(InputError):
            ecc_jax.convert(tmp_path / name, tmp_path / "w")
    assert {path.name for path in tmp_path.iterdir()} == {"model.pt", "model.npz"}


def test_bad_conversions_are_refused(reference, run, workdir):
    source = f"--state_dict={path_of(reference, 'ecct')}"
    assert "multiple of num_heads" in run(
        "convert", source, "--num_heads=3", "--workdir=w", status=2
    )
    assert "already holds" in run(
        "convert", source, "--num_heads=4", f"--workdir={workdir}", status=2
    )
    frames = f"--state_dict={path_of(reference, 'ecct', 'frames')}"
    assert "is not an ECCT" in run("convert", frames, "--workdir=w", status=2)
