"""Sets the first 10,000 steps of `paper_ecct --width=32` beside a log of the authors' program.

usage: python -m benchmarks.outside_log [--seed=N] [--steps=N] WORKDIR

The early loss depends on the first weights, so the run starts from the log's own, which torch
draws again from its seed. The noise and the dropout are ours.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

import ecc_jax
from ecc_jax.reporting import markup
from experiments.support.command import Flags, command

_CODE, _LAYERS, _WIDTH, _HEADS, _THEIR_SEED = "bch_31_16", 6, 32, 8, 42
_EPOCH = 1000
_LOGGED = 0.237, 0.155, 0.138, 0.129, 0.121, 0.116, 0.111, 0.107, 0.103, 0.0996
"""The mean loss of each epoch, in rbaliarizona/ECCTFaultTolerence (MIT)."""


def define(values: Flags) -> None:
    """Adds the flags."""
    most = _EPOCH * len(_LOGGED)
    flags.DEFINE_integer("seed", None, "Start from our own draw with this seed.", 0, None, values)
    flags.DEFINE_integer("steps", most, "Stop after so many.", _EPOCH, most, values)


def run(values: Flags, workdir: str) -> None:
    """Trains under the schedule of the whole million steps, and stops early."""
    folder = Path(workdir)
    is_ours = values.seed is not None
    start = {"seed": values.seed} if is_ours else {"start_from": _their_start(folder)}
    model = ecc_jax.train(
        _CODE,
        folder / "run",
        preset="paper_ecct",
        width=_WIDTH,
        log_every=_EPOCH // 2,
        callback=lambda now, _: now.step >= values.steps,
        **start,
    )
    halves = [row["loss"] for row in model.metrics][: values.steps // _EPOCH * 2]
    pairs = zip(np.reshape(halves, (-1, 2)).mean(axis=1), _LOGGED, strict=False)
    rows = [
        [f"{epoch * _EPOCH:,}", f"{ours:.4f}", f"{theirs:g}", f"{ours / theirs - 1:+.1%}"]
        for epoch, (ours, theirs) in enumerate(pairs, 1)
    ]
    header = ["the 1,000 steps up to", "our loss", "the outside log's", "difference"]
    print(markup.markdown(markup.Table(header, rows, [], 1)))


def _their_start(folder: Path) -> Path:
    """A workdir with the weights that the logged run began with."""
    if not (folder / "start").exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(folder / "start.npz", **_first_state_dict())
        ecc_jax.convert(folder / "start.npz", folder / "start", _HEADS)
    return folder / "start"


def _first_state_dict() -> dict[str, Any]:
    """One draw for each kind of map gives the biases, and then every matrix is drawn again."""
    import torch

    code = ecc_jax.codes.get(_CODE)
    tokens = code.n + code.m
    torch.manual_seed(_THEIR_SEED)
    sizes = (_WIDTH, _WIDTH), (_WIDTH, 4 * _WIDTH), (4 * _WIDTH, _WIDTH), (_WIDTH, 1)
    square, expand, contract, single = (torch.nn.Linear(*size) for size in sizes)
    head = {"oned_final_embed.0": single, "out_fc": torch.nn.Linear(tokens, code.n)}
    layer = {f"self_attn.linears.{index}": square for index in range(4)}
    layer |= {"feed_forward.w_1": expand, "feed_forward.w_2": contract}
    layers = [f"decoder.layers.{index}" for index in range(_LAYERS)]
    maps = {f"{each}.{name}": like for each in layers for name, like in layer.items()} | head

    def xavier(*shape: int) -> Any:
        return torch.nn.init.xavier_uniform_(torch.empty(shape)).numpy()

    arrays = {"src_embed": xavier(tokens, _WIDTH)}
    for name, like in maps.items():
        arrays[f"{name}.weight"] = xavier(*like.weight.shape)
        arrays[f"{name}.bias"] = like.bias.detach().numpy()
    norms = [f"{each}.sublayer.{index}.norm" for each in layers for index in range(2)]
    for name in (*norms, "decoder.norm", "decoder.norm2"):
        arrays |= {f"{name}.weight": np.ones(_WIDTH), f"{name}.bias": np.zeros(_WIDTH)}
    return arrays | {"src_mask": ~ecc_jax.nn.attention_mask(code)[None, None]}


if __name__ == "__main__":
    sys.exit(command(__doc__, define, run, takes_arguments=True)())
