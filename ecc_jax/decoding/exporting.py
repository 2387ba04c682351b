"""Decoders as StableHLO programs that run without this package."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8

from ecc_jax.decoding.decoder import Decoder, throughout
from ecc_jax.runtime import devices, isolation, storage

_LANES = 64
_OLDEST_STABLEHLO = "1.13.7"
"""The oldest that jax 0.10.2 itself would write."""
_WITHOUT_COMPOSITES = "builtin.module(func.func(stablehlo-legalize-composite-to-call))"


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
    storage.write_bytes(path, bytes(_for_an_older_jax(exported).serialize()))


def _for_an_older_jax(exported: jax.export.Exported) -> jax.export.Exported:
    """JAX writes StableHLO that is four weeks old, which its earlier releases cannot read."""
    try:
        from jax.extend.mlir import ir, passmanager
        from jax.extend.mlir.dialects import stablehlo
        from jax.interpreters import mlir

        with mlir.make_ir_context():
            module = ir.Module.parse(exported.mlir_module())
            stablehlo.register_stablehlo_passes()
            passmanager.PassManager.parse(_WITHOUT_COMPOSITES).run(module.operation)
            older = stablehlo.serialize_portable_artifact(module, _OLDEST_STABLEHLO)
        return dataclasses.replace(exported, mlir_module_serialized=older)
    except Exception as error:  # These parts of JAX are not stable, and may fail in any way.
        warnings.warn(
            f"the export may not load under an older JAX than this one: {error!s:.200}",
            stacklevel=4,
        )
        return exported
