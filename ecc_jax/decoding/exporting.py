"""Decoders as StableHLO programs that run without this package."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8

from ecc_jax import storage
from ecc_jax.decoding.decoder import Decoder, throughout
from ecc_jax.runtime import devices, isolation

_LANES = 64


@isolation.usual_settings()
def export(decoder: Decoder, path: storage.PathLike) -> None:
    """Writes the decoder, weights included, for CPU, CUDA and TPU, with a free batch size.

    `jax.export.deserialize(bytearray(data)).call(signal, sigma)` then maps float32
    `[frames, n]` AWGN outputs and a float32 noise level to uint8 code bits. A 5G code
    takes its frames as they are sent.
    """
    # One program serves every platform, so it takes the portable forms and a modest pool.
    portable = throughout(
        jax.tree.map(jnp.asarray, decoder), lambda part: part.replace(lanes=part.lanes or _LANES)
    )

    def decide(
        signal: Float[Array, "frames n"], sigma: Float[Array, ""]
    ) -> UInt8[Array, "frames n"]:
        return portable(signal, sigma).bits

    [frames] = jax.export.symbolic_shape("frames")
    arguments = (
        jax.ShapeDtypeStruct(shape, jnp.float32)
        for shape in ((frames, decoder.code.transmission.width), ())
    )
    with devices.targeting("tpu"):
        exported = jax.export.export(jax.jit(decide), platforms=("cpu", "cuda", "tpu"))(*arguments)
    storage.write_bytes(path, bytes(exported.serialize()))
