"""What an experiment can measure of a decoder. A new measurement is a function and a row."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

import ecc_jax
from ecc_jax import channels, diagnostics
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.methods import building, ddecc
from ecc_jax.methods.eccfm import ECCFM
from ecc_jax.models import stored
from ecc_jax.models.model import Model
from ecc_jax.networks.ecct import ECCT
from ecc_jax.reporting import estimates
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.reporting.published import BER
from ecc_jax.results.intervals import Sample, plain_rate
from ecc_jax.results.measurements import Point
from ecc_jax.simulation import costs, speed
from ecc_jax.simulation.links import checked_link
from ecc_jax.simulation.result import Result
from ecc_jax.storage import documents, metrics
from ecc_jax.training.run import snapshot_of
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import LEARNING
from experiments.reproduction.planning import Cell, entry_for, result_file, training_frames

_TIMINGS = 3


class Subject(NamedTuple):
    """A case, ready to be measured."""

    experiment: Experiment
    case: Cell
    decoder: Decoder
    model: Model | None
    result: Result | None
    """Its sweep, if one of the measurements reads that."""
    timings: dict[float, list[float]]
    """Frames a second by level, so that its time and its throughput are one measurement."""

    @property
    def points(self) -> list[Point]:
        """The sweep at the experiment's levels."""
        assert self.result
        return [self.result.at(level) for level in self.experiment.levels]

    def noise(self, *shape: int) -> Float[np.ndarray, "*shape"]:
        """Unit noise of the case's seed."""
        return np.random.default_rng(self.case.seed).standard_normal(shape, np.float32)

    def received(self, level: float) -> Float[np.ndarray, "frames n"]:
        """Random codewords on AWGN. A bit that is not sent is 0."""
        code, frames = self.decoder.code, self.experiment.frames
        messages = np.random.default_rng([self.case.seed, 1]).integers(0, 2, (frames, code.k))
        sigma = channels.noise_sigma(level, code.rate)
        sent = code.transmitted(code.encode(messages))
        return code.transmission.in_place(1 - 2.0 * sent + sigma * self.noise(*sent.shape))


class Figure(NamedTuple):
    """One finding of a subject."""

    quantity: str
    estimate: Estimate
    level: float | None = None
    step: float | None = None


Figures = Iterator[Figure]


def _ber(subject: Subject) -> Figures:
    for point in subject.points:
        yield Figure(BER, Estimate.of_rate(point.ber), point.level)


def _fer(subject: Subject) -> Figures:
    for point in subject.points:
        yield Figure("-ln(FER)", Estimate.of_rate(point.fer), point.level)


def _steps(subject: Subject) -> Figures:
    for point in subject.points:
        yield from _of_steps(point.mean_steps, point.spread_of_steps, point.frames, point.level)


def _of_steps(mean: float, spread: float, frames: int, level: float) -> Figures:
    yield Figure("mean steps", Estimate.of_sample(mean, spread, frames), level)
    yield Figure("spread of steps", Estimate.exact(spread), level)


def _perfect_steps(subject: Subject) -> Figures:
    """DDECC's fixed steps if its network always named the codeword, which is then all +1."""
    code, frames = subject.decoder.code, subject.experiment.frames
    beta = (subject.model and subject.model.settings.variance_step) or ddecc.VARIANCE_STEP
    for level in subject.experiment.levels:
        noise = channels.noise_sigma(level, code.rate) * subject.noise(frames, code.n)
        steps = np.zeros(frames)
        for _ in range(code.m):
            failed = code.syndrome(noise < -1).sum(axis=1)
            share = np.asarray(ddecc.step_share(failed, beta)) * (failed > 0)
            noise, steps = noise * (1 - share[:, None]), steps + (failed > 0)
        yield from _of_steps(steps.mean(), steps.std(), frames, level)


def _reach(subject: Subject) -> Figures:
    for point in subject.points:
        reach = {
            block: round(
                point.frames
                * sum(share for steps, share in point.exit_steps.items() if steps >= block)
            )
            for block in range(1, subject.decoder.iterations + 1)
        }
        for block in reach:
            yield Figure(
                "share of frames that reach it",
                _share(reach[block], point.frames),
                point.level,
                block,
            )
            # Frames that arrive as codewords take no block, and say nothing of the network.
            if reach[1]:
                found = _share(reach[block], reach[1])
                yield Figure("share of the faulty frames that reach it", found, point.level, block)


def _ber_by_step(subject: Subject) -> Figures:
    for level in subject.experiment.levels:
        frames, seed = subject.experiment.frames, subject.case.seed
        for rates in diagnostics.error_rates_by_step(subject.decoder, level, frames, seed)[1:]:
            yield Figure(BER, Estimate.of_rate(rates.ber), level, rates.steps)


def chosen_lengths(subject: Subject, level: float) -> dict[float, int]:
    """How often the line search chooses each length."""
    frames, seed = subject.experiment.frames, subject.case.seed
    return diagnostics.step_lengths(subject.decoder, level, frames, seed)


def _step_lengths(subject: Subject) -> Figures:
    for level in subject.experiment.levels:
        chosen = chosen_lengths(subject, level)
        yield Figure("mean length", _mean(np.repeat([*chosen], [*chosen.values()])), level)


def _failed_checks(subject: Subject) -> Figures:
    for level in subject.experiment.levels:
        failed = subject.decoder.code.syndrome(subject.received(level) < 0).sum(axis=1)
        yield Figure("failed checks", _mean(failed), level)


def syndrome_paths(subject: Subject, level: float) -> dict[str, Float[np.ndarray, "steps frames"]]:
    """Both syndromes along the decoding of the frames that take a step, each from 1 at first."""
    path = diagnostics.trajectory(subject.decoder, subject.received(level), level)
    stepped = path.hard_syndrome[0] > 0
    both = {"hard": path.hard_syndrome, "soft": path.soft_syndrome}
    return {name: values[:, stepped] / values[0, stepped] for name, values in both.items()}


def _syndromes(subject: Subject) -> Figures:
    for level in subject.experiment.levels:
        for name, path in syndrome_paths(subject, level).items():
            jumps = np.abs(np.diff(path, axis=0)).max(axis=0)
            yield Figure(f"largest jump of the {name} syndrome", _mean(jumps), level)


def _reverse_field(subject: Subject) -> Figures:
    """On a repetition code, ML takes the sign of the sum."""
    for level in subject.experiment.levels:
        signal = subject.received(level)
        bits = ecc_jax.decode(subject.decoder, signal, ebn0_db=level).bits
        same = np.all(bits == (signal.sum(axis=1, keepdims=True) < 0), axis=1)
        yield Figure("share decided as ML decides", _share(int(same.sum()), len(same)), level)


def forward_paths(subject: Subject) -> Float[np.ndarray, "steps frames n"]:
    """DDECC's forward process from the zero codeword, for ten times its training's steps."""
    code = subject.decoder.code
    noise = subject.noise(10 * (code.m + 5), subject.experiment.frames, code.n)
    return 1 + np.cumsum(ddecc.VARIANCE_STEP**0.5 * noise, axis=0)


def _forward_paths(subject: Subject) -> Figures:
    paths = forward_paths(subject)
    for step in (1, 10, 30, len(paths)):
        left = subject.decoder.code.syndrome(paths[step - 1] < 0).any(axis=1)
        yield Figure("share that is no codeword", _share(int(left.sum()), len(left)), None, step)


def attention_sums(subject: Subject) -> Float[np.ndarray, "errors tokens tokens"]:
    """The attention of all layers and heads without noise; then with one weak, wrong bit."""
    assert subject.model
    n = subject.decoder.code.n
    signals = np.vstack([np.ones(n), np.where(np.eye(n), -0.2, 1)])
    return diagnostics.attention_maps(subject.model, signals).sum(axis=(1, 2))


def _attention(subject: Subject) -> Figures:
    received = attention_sums(subject).sum(axis=1)
    gains = np.diagonal(received[1:] - received[0])
    yield Figure("attention that a wrong bit gains", _mean(gains))


def _arithmetic(subject: Subject) -> Figures:
    decoder = subject.decoder
    yield Figure(
        "million multiply-adds", Estimate.exact(costs.of_a_step(decoder).multiply_adds / 1e6)
    )
    yield Figure("million weights", Estimate.exact(costs.count_weights(decoder) / 1e6))


def _training_time(subject: Subject) -> Figures:
    for last in metrics.read(subject.case.folder)[-1:] if subject.case.jobs else ():
        yield Figure(
            "seconds for 1,000 steps", Estimate.exact(1000 * last["seconds"] / last["step"])
        )


def _steps_to_target(subject: Subject) -> Figures:
    case, target = subject.case, entry_for(subject.case.code, subject.experiment.targets)
    if target is not None and subject.model:
        steps = diagnostics.steps_to_loss(case.folder, target, "consistency")
        never = Estimate(math.inf, subject.model.step / 1000, math.inf)
        yield Figure(
            "thousand steps to the target", Estimate.exact(steps / 1000) if steps else never
        )


def _learning_curve(subject: Subject) -> Figures:
    """At the first level, from the weights that the run kept on its way and from its last."""
    experiment, case = subject.experiment, subject.case
    if not (case.jobs and subject.model):
        return
    job, level, frames = case.jobs[-1], experiment.levels[0], experiment.frames
    paths = {step: snapshot_of(case.folder, step) for step in job.keeps}
    kept = {
        step: stored.weights_of(job.network, documents.read_model(path).below("weights"), path)
        for step, path in paths.items()
        if path.exists()
    }
    earlier = sum(training_frames(first.network.config.settings) for first in case.jobs[:-1])
    rule: dict[str, Any] = {"min_frames": frames, "max_frames": frames, "seed": case.seed}
    for step, weights in (kept | {subject.model.step: subject.model.weights}).items():
        decoder = case.decoder(Model(job.network, weights, step))
        output = result_file(case.folder, "curve", case.sweep, decoder)
        result = ecc_jax.sweep(decoder, level, channel=experiment.channel, output=output, **rule)
        seen = earlier + step * subject.model.settings.batch_size
        yield Figure(LEARNING, Estimate.of_rate(result.at(level).ber), level, seen)


def _throughputs(subject: Subject, level: float) -> list[float]:
    """Several timings, or one where there are several seeds to give the interval."""
    if level not in subject.timings:
        case, link = subject.case, checked_link(subject.decoder, subject.experiment.channel)
        subject.timings[level] = [
            speed.measure(subject.decoder, level, link, case.seed, latency=False).throughput
            for _ in range(1 if (case.arm.seeds or subject.experiment.seeds)[1:] else _TIMINGS)
        ]
    return subject.timings[level]


def _timed(subject: Subject, quantity: str, of_rate: Callable[[float], float]) -> Figures:
    for level in subject.experiment.levels:
        figures = [Estimate.exact(of_rate(rate)) for rate in _throughputs(subject, level)]
        yield Figure(quantity, estimates.mean(figures, are_logs=False), level)


def _training_minutes(subject: Subject) -> Figures:
    logs = [metrics.read(job.folder) for job in subject.case.jobs if job.folder]
    if logs and all(logs):
        yield Figure(
            "minutes of training", Estimate.exact(sum(log[-1]["seconds"] for log in logs) / 60)
        )


def _mean(values: Any) -> Estimate:
    if len(values) < 2:
        return Estimate(math.nan, -math.inf, math.inf)
    return Estimate.of_sample(np.mean(values), np.std(values, ddof=1), len(values))


def _share(count: int, total: int) -> Estimate:
    return Estimate(*plain_rate(Sample(total, {1: count} if count else {}), 1))


class Need(NamedTuple):
    """What a measurement or a picture asks of each case, so that none fails after its training."""

    words: str
    is_met: Callable[[Experiment, Cell], bool]


def _searches(_: Experiment, case: Cell) -> bool:
    method = getattr(case.quick, "method", None)
    return isinstance(method, ddecc.DDECC) and method.line_search


def _has_a_consistency_loss(experiment: Experiment, case: Cell) -> bool:
    if not (case.network and entry_for(case.code, experiment.targets)):
        return True
    return bool(case.jobs) and isinstance(building.method_of(case.network.config), ECCFM)


AWGN = Need("the channel awgn", lambda experiment, _: experiment.channel == "awgn")
WHOLE = Need("a code whose bits are all sent once", lambda _, case: case.code.transmission.is_whole)
SEARCH = Need("DDECC's decoder with its line search", _searches)
ATTENTION = Need(
    "a network with attention",
    lambda _, case: case.network is not None and isinstance(case.network.kind, ECCT),
)
_CONSISTENCY = Need("a run of ECCFM", _has_a_consistency_loss)


class Measurement(NamedTuple):
    """A row of the table."""

    figures: Callable[[Subject], Figures]
    quantities: tuple[str, ...]
    needs: tuple[Need, ...] = ()
    sweeps: bool = False


def _of_rate(quantity: str, of_rate: Callable[[float], float]) -> Measurement:
    return Measurement(lambda subject: _timed(subject, quantity, of_rate), (quantity,))


_STEPS = "mean steps", "spread of steps"
_REACH = "share of frames that reach it", "share of the faulty frames that reach it"
_JUMPS = "largest jump of the hard syndrome", "largest jump of the soft syndrome"
MEASUREMENTS = {
    "ber": Measurement(_ber, (BER,), sweeps=True),
    "fer": Measurement(_fer, ("-ln(FER)",), sweeps=True),
    "steps": Measurement(_steps, _STEPS, sweeps=True),
    "reach": Measurement(_reach, _REACH, sweeps=True),
    "perfect_steps": Measurement(_perfect_steps, _STEPS, (AWGN, WHOLE)),
    "ber_by_step": Measurement(_ber_by_step, (BER,), (AWGN,)),
    "step_lengths": Measurement(_step_lengths, ("mean length",), (AWGN, SEARCH)),
    "failed_checks": Measurement(_failed_checks, ("failed checks",), (AWGN,)),
    "syndromes": Measurement(_syndromes, _JUMPS, (AWGN,)),
    "reverse_field": Measurement(_reverse_field, ("share decided as ML decides",), (AWGN,)),
    "forward_paths": Measurement(_forward_paths, ("share that is no codeword",), (AWGN, WHOLE)),
    "attention": Measurement(_attention, ("attention that a wrong bit gains",), (ATTENTION, WHOLE)),
    "arithmetic": Measurement(_arithmetic, ("million multiply-adds", "million weights")),
    "training_time": Measurement(_training_time, ("seconds for 1,000 steps",)),
    "training_minutes": Measurement(_training_minutes, ("minutes of training",)),
    "learning_curve": Measurement(_learning_curve, (LEARNING,)),
    "steps_to_target": Measurement(
        _steps_to_target, ("thousand steps to the target",), (_CONSISTENCY,)
    ),
    "time": _of_rate("microseconds a frame in bulk", lambda rate: 1e6 / rate),
    "throughput": _of_rate("frames a second", float),
}
