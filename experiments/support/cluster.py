"""The flags about machines: joining a pod's hosts, and compiling for chips that are not here."""

import os
import re
from typing import Any

import jax
from absl import flags

from ecc_jax.errors import InputError
from ecc_jax.runtime import devices, processes
from experiments.support import ahead, signals
from experiments.support.command import Flags, default_cache, given, heading

_BY_HAND = "coordinator_address", "num_processes", "process_id"
_SECONDS_TO_JOIN, _SECONDS_TO_LEAVE = 300, 30


def define(values: Flags, compiles_ahead: bool = True) -> None:
    """Adds the flags."""
    heading(values, "Machines")
    flags.DEFINE_bool(
        "distributed", False, "Join the other hosts of a TPU pod or Slurm job.", values
    )
    flags.DEFINE_string(
        "coordinator_address", None, "Or join by hand: process 0's host:port,", values
    )
    flags.DEFINE_integer(
        "num_processes", None, "the number of processes,", lower_bound=1, flag_values=values
    )
    flags.DEFINE_integer(
        "process_id", None, "and this one's number.", lower_bound=0, flag_values=values
    )
    flags.DEFINE_string(
        "coordinator_bind_address",
        None,
        "Where process 0 listens; the coordinator's address unless set.",
        values,
    )
    if compiles_ahead:
        flags.DEFINE_string(
            "compile_for",
            None,
            "Only compile, for h100 or a TPU topology such as v5e:2x4, and print estimates.",
            values,
        )


def join(values: Flags) -> None:
    """Starts JAX as the flags ask. Call it before anything computes."""
    devices.use_all_cores()
    by_hand = given(values, *_BY_HAND)
    is_ours = jax.config.values["jax_compilation_cache_dir"] == default_cache()
    if is_ours and (by_hand or values.distributed):
        # Only process 0 would fill it. On the next run it alone would skip compiling, while the
        # others wait for it to take part in a GPU's autotuning.
        jax.config.update("jax_compilation_cache_dir", None)
    if "compile_for" in values and values.compile_for:
        ahead.without_the_chips()
    elif by_hand or values.distributed:
        # A host that a signal killed outright would leave the others waiting for it.
        signals.listen()
        if not jax.distributed.is_initialized():
            _initialize(values, by_hand)
    else:
        processes.check_joined()


def _initialize(values: Flags, by_hand: dict[str, Any]) -> None:
    # That service takes SIGTERM for itself, and nothing here would ask it.
    jax.config.update("jax_enable_preemption_service", False)
    options: dict[str, Any] = {
        "local_device_ids": _slurm_devices(),
        "shutdown_timeout_seconds": _SECONDS_TO_LEAVE,
    }
    if by_hand:
        if len(by_hand) < len(_BY_HAND) or values.process_id >= values.num_processes:
            raise InputError(
                "give --coordinator_address, --num_processes and a --process_id below that"
            )
        options |= by_hand | {"cluster_detection_method": "deactivate"}
    # JAX would listen on every interface.
    options["coordinator_bind_address"] = values.coordinator_bind_address or _coordinator(values)
    try:
        jax.distributed.initialize(**options)
    except ValueError as error:
        raise InputError(f"found no cluster to join: {error}") from None


def _coordinator(values: Flags) -> str:
    """Its address: the given one, or the one that JAX finds on a pod or under Slurm."""
    if address := values.coordinator_address or os.environ.get("JAX_COORDINATOR_ADDRESS"):
        return str(address)
    try:
        from jax._src import clusters  # No public call gives it.

        found = clusters.ClusterEnv.auto_detect_unset_distributed_params(
            None, None, None, None, None, _SECONDS_TO_JOIN
        )
    except (ImportError, AttributeError, TypeError):
        raise InputError(
            "this JAX does not tell its coordinator; give --coordinator_bind_address"
        ) from None
    if not found[0]:
        raise InputError("found no cluster to join; give --coordinator_address")
    return str(found[0])


def _slurm_devices() -> list[int] | None:
    """All of a node's GPUs where it runs one task; JAX would give that task the first alone."""
    tasks = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "")
    if (
        re.fullmatch(r"1(\(x\d+\))?", tasks)
        and visible
        and "JAX_LOCAL_DEVICE_IDS" not in os.environ
    ):
        return list(range(len(visible.split(","))))
    return None
