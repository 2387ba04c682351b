"""An H100 as XLA's compiler needs it described, so that it can compile for one that is not here."""

import importlib.util
import os
from pathlib import Path
from typing import Any

NAME = "h100"
BYTES_A_NANOSECOND = 3000
"""About nine tenths of its memory's peak."""
LEAST_NANOSECONDS = 2000
"""What even the smallest kernel takes."""

_KIND = "NVIDIA H100 80GB HBM3"
_CUDA, _CUDNN = "13.0.0", (9, 12)
# The SXM card with 80 GB. The figures are those of OpenXLA's own record of it.
_CARD: dict[str, Any] = {
    "name": _KIND,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    **{f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")},
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    **{f"thread_dim_limit_{axis}": 64 if axis == "z" else 1024 for axis in "xyz"},
    **{f"block_dim_limit_{axis}": 2 ** (31 if axis == "x" else 16) - 1 for axis in "xyz"},
    **{f"{part}_version": _CUDA for part in ("driver", "runtime", "compile_time_toolkit")},
    "dnn_version": "{}.{}.0".format(*_CUDNN),
    "cub_version": "3.1.2",
}


def target() -> str:
    """The description, as the text of a protocol buffer."""
    card = " ".join(f"{name}: {value!r}" for name, value in _CARD.items())
    capability = "cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }"
    return (
        f"platform_name: 'CUDA' device_description_str: {_KIND!r} "
        f"dnn_version_info {{ major: {_CUDNN[0]} minor: {_CUDNN[1]} }} "
        f"gpu_device_info {{ {card} {capability} }}"
    )


def use_pips_toolkit() -> None:
    """Points XLA at the CUDA compiler that pip installed. Call it before JAX starts."""
    wheels, flags = importlib.util.find_spec("nvidia"), os.environ.get("XLA_FLAGS", "")
    for folder in (wheels and wheels.submodule_search_locations) or ():
        if (toolkit := Path(folder, "cu13")).is_dir() and "cuda_data_dir" not in flags:
            os.environ["XLA_FLAGS"] = f"{flags} --xla_gpu_cuda_data_dir={toolkit}".strip()
