"""What every backbone is: an embedding, a stack of blocks, and a head to read after any of them."""

from typing import Any, ClassVar

import flax.linen as nn
from jaxtyping import Array, Float

from ecc_jax.codes import Code
from ecc_jax.networks.dropout import Dropout
from ecc_jax.plugins import fields
from ecc_jax.plugins.fields import setting, supplied
from ecc_jax.shapes import Tree, Words


class Module(nn.Module):
    """A Flax module whose subclasses may add fields in any order, and give old ones new values."""

    def __init_subclass__(cls, kw_only: bool = True, **options: Any) -> None:
        fields.inherit(cls)
        super().__init_subclass__(kw_only=True, **options)


class Backbone(Module):
    """Maps per-bit inputs, a syndrome and an optional condition to n outputs."""

    code: Code = supplied()
    compute_dtype: str = supplied("float32")
    num_layers: int = setting(2, "Layers, or blocks.", least=1, below=2**12)
    repeats: int = setting(1, "Passes through the same layers and weights.", least=1, below=2**10)
    width: int = setting(32, "Features a token.", least=1, below=2**17)
    num_heads: int = setting(8, "Attention heads.", least=1)

    lacks: ClassVar[tuple[str, ...]] = ()
    """The inherited settings that do not apply to it."""
    block_loss: ClassVar[str] = "last"
    """What `block_loss=auto` stands for."""
    reads_llr: ClassVar[bool] = False
    """Whether the direct method scales |y| by the noise level for it."""
    follows_edges: ClassVar[bool] = False
    """Whether its cost grows only as the edges of H, so that it can take a long code."""
    has_light_blocks: ClassVar[bool] = False
    """Whether a block costs less than moving a frame, and its index may be traced."""
    least_lanes: ClassVar[int] = 8
    """The fewest frames that are worth decoding together."""

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Tree:
        """The first hidden state. `checks` is 1 - 2s; `scale` is the embedded condition."""
        raise NotImplementedError

    def block(self, hidden: Tree, index: int, dropout: Dropout) -> Tree:
        """The hidden state after one more block."""
        raise NotImplementedError

    def read(self, hidden: Tree) -> Words:
        """The outputs."""
        raise NotImplementedError

    def check_settings(self) -> None:
        """Refuses settings that this backbone cannot take."""

    @property
    def footprint(self) -> int:
        """Roughly how many floats one frame keeps in use inside a block."""
        raise NotImplementedError

    @property
    def reused_floats(self) -> int:
        """Those of them that one operation hands straight to the next."""
        return self.footprint

    @property
    def is_shared(self) -> bool:
        """Whether no weight depends on the code, so that one set serves any."""
        return False

    @property
    def has_channel_skip(self) -> bool:
        """Whether the output is a correction to what the channel alone suggests."""
        return False

    @property
    def starts_symmetric(self) -> bool:
        """Whether the first weights treat all bits, and all values of a condition, alike."""
        return True
