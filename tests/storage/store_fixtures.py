"""Stores what a release can, and what that release makes of it, as one archive for formats/.

Run it with the release's ecc_jax first on the path:

    PYTHONPATH=CHECKOUT python tests/storage/store_fixtures.py tests/formats/N.tar.xz
"""

import contextlib
import json
import sys
import tarfile
import tempfile
import zlib
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np

import ecc_jax
from ecc_jax import classical
from ecc_jax.networks import BACKBONES
from experiments import table

CODE = "hamming_7_4"
SHORT = {"num_layers": 1, "steps": 3, "batch_size": 8, "learning_rate": 0.05}
OF_A_BACKBONE = {
    "ecct": {"method": "ddecc", "width": 4, "num_heads": 1},
    "crossmpt": {"method": "sbecc", "width": 4, "num_heads": 1},
    "eccm": {"num_layers": 2, "width": 4, "num_heads": 2},
    "aecct": {"width": 16, "num_heads": 2},
    "fecct": {"width": 4, "num_heads": 1},
    "mlp": {"method": "eccfm", "width": 4, "ema_decay": 0.9},
    "message_passing": {"width": 4},
}
if hasattr(ecc_jax.Model, "save"):
    OF_A_BACKBONE["mlp"]["optimizer"] = "soap"
FRAMES = {"min_frames": 200, "max_frames": 200}
SWEEP = {"ebn0_db": [2]} | FRAMES
GRID = {"seeds": [0], "vary": {"learning_rate": [0.05, 0.001]}, "sweep": SWEEP}
GRID |= {"backbone": "mlp", "width": 4, "num_layers": 1, "steps": 3, "batch_size": 8}
TABLE = [f"--codes={CODE}", "--decoders=quickstart,bp", "--ebn0=2", "--max_frames=200"]
TABLE += [f"--{name}={value}" for name, value in SHORT.items()] + ["--width=4", "--num_heads=1"]
SIGNAL = (1 + np.random.RandomState(0).normal(size=(64, 7))).astype(np.float32)


class Mine(nn.Module):
    @nn.compact
    def __call__(self, values, checks):
        return nn.Dense(7)(nn.tanh(nn.Dense(4)(jax.numpy.concatenate([values, checks], -1))))


def facts_of(model):
    """Its weights, and what it decides."""
    leaves = jax.tree.leaves_with_path(model.weights)
    weights = {
        jax.tree_util.keystr(path): zlib.crc32(np.asarray(leaf).tobytes()) for path, leaf in leaves
    }
    bits = np.asarray(model.decoder()(SIGNAL, 0.7).bits)
    return {"step": model.step, "weights": weights, "bits": np.packbits(bits).tobytes().hex()}


def masked_state_dict():
    """An ECCT of the authors' program, with a mask that is not the usual one."""
    layer = {f"self_attn.linears.{index}": (4, 4) for index in range(4)}
    layer |= {"feed_forward.w_1": (16, 4), "feed_forward.w_2": (4, 16)}
    layer |= {f"sublayer.{index}.norm": (4,) for index in range(2)}
    shapes = {f"decoder.layers.0.{name}": shape for name, shape in layer.items()}
    shapes |= {"decoder.norm": (4,), "oned_final_embed.0": (1, 4), "out_fc": (7, 10)}
    random = np.random.RandomState(0)
    arrays = {"src_embed": random.normal(size=(10, 4)).astype("f")}
    for name, shape in shapes.items():
        arrays[f"{name}.weight"] = random.normal(size=shape).astype("f")
        arrays[f"{name}.bias"] = random.normal(size=shape[:1]).astype("f")
    allowed = np.eye(10, dtype=bool)
    allowed[7:, :7] = ecc_jax.codes.get(CODE).parity_check
    return arrays | {"src_mask": ~(allowed | allowed.T)[None, None]}


def store():
    """Into the working directory."""
    models = {
        name: ecc_jax.train(CODE, name, backbone=name, **SHORT | OF_A_BACKBONE.get(name, {}))
        for name in BACKBONES
    }
    np.savez("theirs.npz", **masked_state_dict())
    models["converted"] = ecc_jax.convert("theirs.npz", "converted", 1)
    Path("theirs.npz").unlink()
    if hasattr(ecc_jax, "as_decoder"):
        models["own"] = ecc_jax.train(CODE, "own", backbone=Mine, **SHORT)
    if hasattr(ecc_jax.Model, "save"):
        models["saved.npz"] = models["crossmpt"]
        models["crossmpt"].save("saved.npz")
    if hasattr(ecc_jax, "grid"):
        ecc_jax.grid(CODE, "grid", **GRID)
    assert table.main([*TABLE, "--workdir=table"]) == 0
    for picture in [*Path().rglob("*.png"), *Path().rglob("events.out.*")]:
        picture.unlink()
    for name, (decoder, options) in classical_sweeps().items():
        ecc_jax.sweep(decoder, **SWEEP | options, output=f"{name}.json")
    Path("facts").write_text(json.dumps({name: facts_of(it) for name, it in models.items()}))


def classical_sweeps():
    bp = classical.bp("bch_15_7", 5)
    return {
        "wrapped": (ecc_jax.with_osd(ecc_jax.with_retries(bp, 3), 1), {}),
        "stratified": (bp, {"estimator": "stratified", "max_frames": 3000}),
    }


if __name__ == "__main__":
    with (
        tarfile.open(sys.argv[1], "x:xz") as archive,
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
    ):
        store()
        for path in sorted(Path().iterdir()):
            archive.add(path)
