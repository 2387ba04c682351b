"""How long the runner's schedule of some cases would take, here or on chips that are not here."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from scipy import special

from ecc_jax import bounds, channels
from ecc_jax.channels import axes
from ecc_jax.decoding.decoder import innermost
from ecc_jax.methods import building
from ecc_jax.methods.direct import Direct
from ecc_jax.networks.network import Network
from ecc_jax.reporting import markup
from ecc_jax.reporting.comparison import printable
from ecc_jax.runner import schedule
from ecc_jax.runner.execute import jobs_of
from ecc_jax.runner.expand import Case
from ecc_jax.runtime import devices
from ecc_jax.storage import checkpoints
from ecc_jax.training import estimate
from ecc_jax.training.plan import Job
from ecc_jax.training.train import checked
from experiments.support import ahead, forecast, terminal

_DB_FROM_THE_BEST = 2.0
"""About how far the papers' networks lie from the normal approximation."""
_STEPS_A_FAULTY_FRAME = 3


class Clock(NamedTuple):
    """A machine. Each function takes a probe: the same model on the table's first code."""

    devices: int
    pace: schedule.Pace
    a_training_step: Callable[[Network, Network, int], float]
    """The seconds of a network's step, given its probe and the devices that share its batch."""
    a_call: Callable[[Network, Network], float] | None
    """One device's seconds for one frame in a sweep; if None, a third of what training it takes."""
    notes: list[str]


class Hours(NamedTuple):
    """In seconds. A job's or a case's are its share of the whole machine's time."""

    of_jobs: dict[str, float]
    of_sweeps: list[float]
    training: float
    """Until the last training ends."""
    total: float
    notes: list[str]


def clock(topology: str | None, *, is_timed: bool) -> Clock:
    """A compiler's, or else this machine's, from timed steps or from its matmuls."""
    if topology:
        return Clock(
            ahead.mesh_of(topology).size,
            schedule.ACCELERATOR,
            lambda network, probe, chips: (
                forecast.seconds_a_step(probe, topology, chips) * estimate.scale(network, probe)
            ),
            lambda network, probe: (
                forecast.seconds_a_call(probe, topology) * estimate.scale(network, probe)
            ),
            [
                f"That is on {topology}, scaled from the first code.",
                forecast.CAVEATS[ahead.platform_of(topology)],
            ],
        )
    # These networks keep a GPU's memory busy, and its matmul units mostly idle.
    is_timed = is_timed or devices.platform() == "gpu"
    count, pace = jax.device_count(), schedule.CPU if devices.on_cpu() else schedule.ACCELERATOR

    def a_step(network: Network, probe: Network, sharers: int) -> float:
        on_all = (
            estimate.timed_step(network, probe)
            if is_timed
            else estimate.flops_a_step(network, probe) / estimate.matmul_rate()
        )
        return float(on_all * (count / sharers) ** pace.scaling)

    if is_timed:
        return Clock(count, pace, a_step, None, ["Each decoder was timed on the first code."])
    notes = [
        f"That is at the {estimate.matmul_rate() / 1e9:,.0f} GFLOP/s that this machine reaches "
        "on matmuls.",
        "Expect 2 to 10 times as long. For other chips, add --compile_for=h100 or v5e:2x4.",
    ]
    return Clock(count, pace, a_step, None, notes)


def steps_left(job: Job) -> int:
    """Those that its workdir does not hold yet."""
    saved = checkpoints.saved_steps(job.folder) if job.folder else ()
    return max(job.network.config.settings.steps - max(saved, default=0), 0)


def probes(planned: Sequence[Case]) -> Callable[[Network], Network]:
    """From a network to the first among the cases' that has its settings."""
    first: dict[Any, Network] = {}
    for job in jobs_of(planned):
        first.setdefault(_model(job.network), job.network)
    return lambda network: first[_model(network)]


def of(planned: Sequence[Case], machine: Clock) -> Hours:
    """What is still to train, in the runner's own schedule, and the sweeps that follow it."""
    jobs, probe_of = checked(jobs_of(planned)), probes(planned)
    left = [steps_left(job) for job in jobs]

    def seconds(group: schedule.RunGroup) -> float:
        network, steps = jobs[group.members[0]].network, sum(left[i] for i in group.members)
        subsets, sharers = schedule.split(group, network)
        return steps and steps / subsets * machine.a_training_step(
            network, probe_of(network), sharers
        )

    in_turn = jax.process_count() > 1
    groups = schedule.plan(jobs, machine.devices, machine.pace, in_turn=in_turn).groups
    ends = schedule.simulated(groups, seconds, schedule.sources(jobs), machine.devices).ends
    of_jobs: dict[str, float] = {}
    for group in groups:
        a_step = seconds(group) * group.width / machine.devices
        a_step /= max(sum(left[index] for index in group.members), 1)
        of_jobs |= {jobs[index].name: a_step * left[index] for index in group.members}

    first: dict[Any, Case] = {}
    of_sweeps = []
    for case in planned:
        if not (case.jobs and case.sweep and of_jobs[case.jobs[-1].name]):
            of_sweeps.append(0.0)
            continue
        probe = first.setdefault(_model(case.jobs[-1].network), case)
        of_sweeps.append(_steps_of_a_sweep(case) * _a_step(case, probe, machine) / machine.devices)
    training = max(ends, default=0.0)
    # Sweeps fill the gaps, but the last training's can only follow it.
    total = max(sum(of_jobs.values()) + sum(of_sweeps), training + max(of_sweeps, default=0))
    notes = [
        f"The schedule takes about {terminal.duration(total)} in all, and its last training "
        f"ends after {terminal.duration(training)}.",
        *machine.notes,
        "A sweep's frames are guessed from the code's size. Classical decoders and compiling "
        "come on top.",
    ]
    return Hours(of_jobs, of_sweeps, training, total, notes)


def of_cases(planned: Sequence[Case], topology: str | None) -> str:
    """A table with a row for each case that trains."""
    hours = of(planned, clock(topology, is_timed=True))
    rows = [
        [
            printable(case.name),
            f"{steps_left(case.jobs[-1]):,}",
            *map(terminal.duration, (hours.of_jobs[case.jobs[-1].name], sweep)),
        ]
        for case, sweep in zip(planned, hours.of_sweeps, strict=True)
        if case.jobs
    ]
    return markup.terminal(markup.Table(["run", "steps", "training", "sweep"], rows, hours.notes))


def _model(network: Network) -> Any:
    return network.shape().config.settings


def _steps_of_a_sweep(case: Case) -> float:
    """A frame that arrives as a codeword takes none, and one that stays wrong takes all."""
    decoder, sweep = innermost(case.quick), case.sweep
    code, most, total = decoder.code, decoder.iterations, 0.0
    usual = most if _is_direct(case) else min(most, _STEPS_A_FAULTY_FRAME)
    axis = next(axis for axis in axes.AXES.values() if sweep.get(axis.name) is not None)
    for level in sweep[axis.name]:
        ebn0_db = axis.ebn0(level, code.rate, sweep["channel"], sweep.get("modulation", "bpsk"))
        flips = special.ndtr(-1 / channels.noise_sigma(ebn0_db, code.rate))
        fer = float(bounds.normal_approximation(code.n, code.k, ebn0_db - _DB_FROM_THE_BEST))
        needed = max(sweep["min_frames"], sweep["min_frame_errors"] / max(fer, 1e-30))
        faulty = -math.expm1(code.n * math.log1p(-flips)) if decoder.early_exit else 1
        total += min(needed, sweep["max_frames"]) * (faulty * usual + fer * (most - usual))
    return total


def _a_step(case: Case, probe: Case, machine: Clock) -> float:
    network, first = case.jobs[-1].network, probe.jobs[-1].network
    if machine.a_call:
        a_call = machine.a_call(network, first)
    else:
        a_call = machine.a_training_step(network, first, 1) / network.config.settings.batch_size / 3
    return a_call / (innermost(case.quick).iterations if _is_direct(case) else 1)


def _is_direct(case: Case) -> bool:
    """Whether the steps of its decoder are the blocks of one call of the network."""
    return isinstance(building.method_of(case.jobs[-1].network.config), Direct)
