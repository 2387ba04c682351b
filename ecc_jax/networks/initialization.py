"""The first weights as the authors' PyTorch programs draw them.

Both leave biases at PyTorch's default, and build their layers, and a layer's four attention
maps, as copies of one draw. ECCT's code then redraws every matrix by Xavier's rule. SB-ECC's
does not, and at full size it fails to leave the trivial loss for long if they are redrawn.
"""

import re
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import traverse_util
from jaxtyping import Array, Float, PRNGKeyArray

from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.crossmpt import CrossMPT
from ecc_jax.networks.ecct import ECCT
from ecc_jax.networks.layers import xavier
from ecc_jax.shapes import Tree

_REDRAWN = {"ecct_program": ("bias",), "sbecc_program": ("bias", "kernel")}


def as_the_program_does(
    backbone: Backbone, weights: Tree, key: PRNGKeyArray, papers_weights: Callable[[], Tree]
) -> Tree:
    """Xavier weights, with those redrawn that the chosen program draws otherwise.

    What a subclass adds to the paper's weights starts as the subclass says.
    """
    if not isinstance(backbone, ECCT) or backbone.initialization not in _REDRAWN:
        return weights

    def key_of(name: str) -> PRNGKeyArray:
        return jax.random.fold_in(key, zlib.crc32(name.encode()))

    # The per-bit head is ours, and starts as it must.
    papers_head = backbone.head == "dense"
    flat = traverse_util.flatten_dict(weights, sep="/")
    for path in flat.keys() & traverse_util.flatten_dict(papers_weights(), sep="/").keys():
        module, _, name = path.rpartition("/")
        ours = "/backbone/" not in path or not (papers_head or "/blocks_" in path)
        if not ours and name in _REDRAWN[backbone.initialization] and f"{module}/kernel" in flat:
            original = re.sub(r"blocks_\d+|query|key|value|(?<=/)output", "copy", path)
            flat[path] = _pytorch_default(key_of(original), flat[path], flat[f"{module}/kernel"])
    if papers_head and isinstance(backbone, CrossMPT) and backbone.embedding == "own":
        # Bits and checks have a table each, and Xavier's bound depends on a table's size.
        sizes = {"bits": backbone.code.n, "checks": backbone.code.m}
        flat["params/backbone/embedding"] = jnp.hstack(
            [
                xavier(key_of(name), (backbone.width, size), jnp.float32)
                for name, size in sizes.items()
            ]
        )
    return traverse_util.unflatten_dict(flat, sep="/")


def _pytorch_default(
    key: PRNGKeyArray, like: Float[Array, "*shape"], kernel: Float[Array, "outputs inputs"]
) -> Float[Array, "*shape"]:
    bound = kernel.shape[1] ** -0.5
    return jax.random.uniform(key, like.shape, jnp.float32, -bound, bound)
