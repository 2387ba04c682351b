"""Direct decoding, as in ECCT, CrossMPT and ECCM: one pass predicts the channel's flips."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ecc_jax import channels
from ecc_jax.codes import tanner
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods.batches import Draw
from ecc_jax.methods.calls import BoundNetwork, Inputs
from ecc_jax.methods.method import Method, corrected, flip_loss
from ecc_jax.plugins.fields import setting
from ecc_jax.shapes import Values, Words

_MOST_REPEATS = 1000


class Direct(Method):
    """Trains on the cross-entropy of the flips, and decodes in one call or block by block."""

    block_loss: str = setting(
        "auto",
        "A loss on every block up to a frame's exit, on all, or on the last; auto is by backbone.",
        choices=("auto", "every", "all", "last"),
    )
    frame_loss: str = setting(
        "cross_entropy",
        "The papers' loss; or log(1 + a frame's total of it), which suits a decoder with retries.",
        choices=("cross_entropy", "compressed"),
    )

    def inputs(self, signal: Words, sigma: Values) -> Inputs:
        """|y| and the syndrome; a backbone that wants LLRs gets the |y| that has them at 4 dB."""
        if self.backbone.reads_llr:
            signal *= jnp.square(channels.noise_sigma(4, self.code.rate) / sigma)
        return super().inputs(signal, sigma)

    def loss_terms(self, network: BoundNetwork, batch: Draw) -> dict[str, Values]:
        """The term `flips`; or as in ECCM's (32), the terms `block_1`, `block_2` and so on."""
        sigma = self.noise_level(batch)
        signal = batch.of_zero_codeword(sigma)
        if self.trained_blocks == "last":
            return {"flips": self.flip_loss(network(*self.inputs(signal, sigma)), signal)}
        logits, reached = self.every_block(network, signal, sigma)
        losses = jnp.where(
            reached | (self.trained_blocks == "all"), self.flip_loss(logits, signal), 0
        )
        return {f"block_{index + 1}": loss for index, loss in enumerate(jnp.unstack(losses))}

    def flip_loss(
        self, logits: Float[Array, "... n frames"], signal: Words
    ) -> Float[Array, "... frames"]:
        """Each frame's loss, for a signal that is negative where a bit was flipped."""
        loss = flip_loss(logits, signal)
        if self.frame_loss == "cross_entropy":
            return loss
        # Hopeless frames would make the network timid, so that others fall short of a codeword.
        return jnp.log1p(len(signal) * loss) / len(signal)

    def step(
        self, network: BoundNetwork, state: tuple[Words, Values]
    ) -> tuple[tuple[Words, Values], Words]:
        """Flips the bits that the last block names, or by ECCM's (29) the first that succeeds."""
        signal, sigma = state
        if self.trained_blocks == "last":
            return state, corrected(signal, network(*self.inputs(signal, sigma)))
        logits, reached = self.every_block(network, signal, sigma)
        last = jnp.sum(reached, axis=0, dtype=jnp.int32) - 1
        return state, corrected(signal, jnp.take_along_axis(logits, last[None, None], axis=0)[0])

    def every_block(
        self, network: BoundNetwork, signal: Words, sigma: Values
    ) -> tuple[Float[Array, "blocks n frames"], Bool[Array, "blocks frames"]]:
        """Each block's flip logits, and whether no earlier block explained the syndrome."""
        logits = network.every_block(*self.inputs(signal, sigma))
        exits = jax.vmap(lambda block: tanner.is_codeword(self.code, (signal < 0) != (block > 0)))
        succeeds = exits(logits)
        return logits, jnp.cumsum(succeeds, axis=0) == succeeds

    @property
    def believes_in_llrs(self) -> bool:
        hooks = "step", "loss_terms", "flip_loss"
        is_ours = all(getattr(type(self), name) is getattr(Direct, name) for name in hooks)
        return is_ours and self.frame_loss == "cross_entropy"

    @property
    def trained_blocks(self) -> str:
        """`block_loss`, with auto replaced by the backbone's choice."""
        return self.backbone.block_loss if self.block_loss == "auto" else self.block_loss

    @property
    def exits_between_blocks(self) -> bool:
        """Whether the decoder skips the blocks after a frame's exit, and counts blocks as steps."""
        return self.trained_blocks != "last" and type(self).step is Direct.step

    @property
    def usual_iterations(self) -> int:
        return self.backbone.num_layers * self.backbone.repeats if self.exits_between_blocks else 1

    def check_options(self) -> None:
        """`iterations` limits the blocks of a model that exits early; repeats allow more."""
        if self.exits_between_blocks:
            most = self.backbone.num_layers * (1 if self.backbone.repeats == 1 else _MOST_REPEATS)
            check_count("iterations (blocks)", self.iterations, 0, most)
        elif type(self).step is Direct.step and self.iterations != 1:
            raise InputError("iterations does not apply to a model that decodes in one call")
        super().check_options()
