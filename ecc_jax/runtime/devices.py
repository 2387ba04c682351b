"""Which devices compute, and how programs are compiled for them."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import joblib
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Shaped

from ecc_jax.shapes import Tree

AXIS = "data"

targeting = jax.make_user_context(None)
"""`with targeting("tpu"):` traces programs as that platform wants them. Part of jit's key."""

_block: contextvars.ContextVar[Sequence[Any]] = contextvars.ContextVar("devices", default=())

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # YNNPACK's fused reductions are up to 3 times slower than XLA's own on our shapes, and in
    # jaxlib 0.10.2 their threads race on the sum of a broadcast, which then comes out wrong.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_FAST_FLOATS = 2**23
_WITHOUT_THREADS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


@functools.cache
def use_all_cores() -> None:
    """Makes each CPU core a JAX device, unless JAX has started or the user chose a count.

    Our operations are too small for XLA's own threading; a device a core scales linearly.
    Devices wait for each other at every step, so a container's CPU quota limits their number.
    """
    if "device_count" in os.environ.get("XLA_FLAGS", "") or os.environ.get("JAX_NUM_CPU_DEVICES"):
        return
    if jax.config.values["jax_num_cpu_devices"] < 0:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", joblib.cpu_count())


def platform() -> str:
    """What the program being traced is meant for: "cpu", "gpu" or "tpu"."""
    use_all_cores()
    name = targeting.value or jax.default_backend()
    return "gpu" if name in ("cuda", "rocm") else str(name)


def on_cpu() -> bool:
    """Whether that is a CPU."""
    return platform() == "cpu"


def mesh(count: int | None = None) -> Mesh:
    """The first `count` devices that this thread is `using`, or of all hosts, along one axis."""
    use_all_cores()
    return Mesh(np.array((_block.get() or jax.devices())[:count]), (AXIS,))


@contextlib.contextmanager
def using(block: Sequence[Any]) -> Iterator[None]:
    """Keeps this thread's training and sweeps to some devices, so that others can run beside it."""
    token = _block.set(block)
    try:
        yield
    finally:
        _block.reset(token)


def replicate(tree: Tree, over: Mesh) -> Tree:
    """Puts a copy of host arrays, the same in every process, on every device."""
    sharding = NamedSharding(over, PartitionSpec())

    def place(leaf: Any) -> jax.Array:
        value = np.asarray(leaf)
        return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])

    return jax.tree.map(place, tree)


def spread(function: Callable[..., Tree], over: Mesh, *, threads: bool = True) -> Any:
    """Compiles `function` to run once a device, on replicated arguments and results."""
    everywhere = PartitionSpec()
    mapped = jax.shard_map(
        function, mesh=over, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )
    return jit(mapped, threads=threads)


def is_shared() -> bool:
    """Whether the code being traced runs under `spread`, on more than one device."""
    current = jax.sharding.get_abstract_mesh()
    return AXIS in current.manual_axes and current.shape[AXIS] > 1


def jit(function: Callable[..., Tree], *, threads: bool = True, **how: Any) -> Any:
    """`jax.jit` with the compiler options that suit the platform, for an outermost program.

    Without `threads`, a CPU device does not share its loops out to other cores.
    """
    options = _cpu_options() | ({} if threads else _WITHOUT_THREADS) if on_cpu() else None
    return jax.jit(function, compiler_options=options, **how)


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those of our options that this jaxlib knows: they come and go between releases."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


def lanes_for(footprint: int, least: int = 8, reused: int = 0) -> int:
    """How many frames to compute together, given the floats that one keeps in use.

    On a CPU they should stay in the core's cache, and a GPU wants all that fit. On a TPU, the
    `reused` ones should stay in its fast memory: spilling them makes a frame twice as costly. The
    others may fill a GiB, since too few frames leave most of its vector lanes empty.
    """
    budget, most = (2**17, 256) if on_cpu() else (2**26, 8192)
    fit = budget / footprint
    if reused and platform() == "tpu":
        fit = min(2**28 / footprint, _FAST_FLOATS / reused)
    return int(np.clip(2 ** int(np.log2(max(fit, 1))), least, most))


def materialise(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Returns `array`, on a CPU computed into memory before anything uses it.

    XLA's CPU backend copies cheap operations into each of their users, and fuses gathers into
    reshapes that it then cannot vectorise. It drops `optimization_barrier` before fusing, but
    never fuses across a conditional.
    """
    if not on_cpu():
        return array
    # Both branches are the identity, but XLA cannot tell.
    if not jnp.issubdtype(array.dtype, jnp.floating):
        corner, zero = (0,) * array.ndim, jnp.zeros((), array.dtype)
        return jax.lax.cond(
            array[corner] == zero, lambda x: x.at[corner].set(zero), lambda x: x, array
        )
    return jax.lax.cond(
        jnp.isnan(array.ravel()[0]),
        lambda x: jnp.where(jnp.isnan(x), jnp.nan, x),
        lambda x: x,
        array,
    )
