"""From `minutes` to a number of steps, by timing a few."""

import time
from collections.abc import Callable
from typing import Any

import jax

from ecc_jax import storage
from ecc_jax.config import scaling
from ecc_jax.errors import InputError
from ecc_jax.models import stored
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices, processes
from ecc_jax.storage import documents
from ecc_jax.training import soap, step

_SHARE_FOR_TIMING, _MOST_SECONDS_OF_TIMING = 0.02, 20
_LEAST_SHARE_FOR_STEPS = 0.5
"""Where compiling takes more than the rest, the run ends late, and not untrained."""
_FRAMES_THAT_FILL_A_CHIP = 256


def in_time(
    build: Callable[[dict[str, Any]], Network],
    chosen: dict[str, Any],
    folder: storage.Location | None,
) -> Network:
    """The network whose schedule ends `minutes` from now. A run that has begun keeps its steps."""
    began, picks_batch = time.monotonic(), scaling.is_auto(chosen.get("batch_size"))
    if folder and processes.from_leader(lambda: documents.is_workdir(folder)):
        then = processes.from_leader(lambda: stored.read_config(folder)).settings
        batch = {"batch_size": then.batch_size} if picks_batch else {}
        return build(chosen | batch | {"steps": then.steps})

    def steps_of(network: Network) -> int:
        seconds = 60 * network.config.settings.minutes
        a_step = _seconds_a_step(network, min(_SHARE_FOR_TIMING * seconds, _MOST_SECONDS_OF_TIMING))
        [spent] = processes.largest_of_all(time.monotonic() - began)
        steps = int(max(seconds - spent, _LEAST_SHARE_FOR_STEPS * seconds) / a_step)
        if not steps:
            raise InputError(f"one step takes {a_step:.3g} seconds here, so give more minutes")
        return steps

    if not picks_batch:
        return build(chosen | {"steps": steps_of(build(chosen))})
    least = (
        scaling.batch_for(0) if devices.on_cpu() else _FRAMES_THAT_FILL_A_CHIP * jax.device_count()
    )
    steps = steps_of(build(chosen | {"batch_size": least}))
    if (batch_size := max(scaling.batch_for(steps * least), least)) > least:
        steps = steps_of(build(chosen | {"batch_size": batch_size}))
    return build(chosen | {"batch_size": batch_size, "steps": steps})


def _seconds_a_step(network: Network, seconds: float) -> float:
    """Of the program that the run will use, in calls as long as its own, from its first weights."""
    settings, shape = network.config.settings, network.shape()
    step.check_loss(shape)
    mesh = step.training_mesh(settings)
    take_steps = step.lone_run(network, mesh, jax.device_get(step.fresh_state(network)))
    take_steps(1)
    count, total, taken = soap.REFRESH_EVERY, 0.0, 0
    while total < seconds:
        began = time.monotonic()
        take_steps(count)
        [took] = processes.largest_of_all(time.monotonic() - began)
        # A short call is mostly the transfer of the state, so it only shows how long one may be.
        if took < seconds / 8 and count < settings.log_every:
            count *= 2
        else:
            total, taken = total + float(took), taken + count
    return total / taken
