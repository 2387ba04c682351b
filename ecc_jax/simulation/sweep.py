"""Error rates over a list of SNRs: one compiled call, repeated until every point stops."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ecc_jax import storage
from ecc_jax.channels import axes, user_channel
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder, innermost
from ecc_jax.decoding.user_decoder import as_decoder
from ecc_jax.errors import InputError, check_choice, check_count
from ecc_jax.methods.neural_decoder import NeuralDecoder
from ecc_jax.plugins import edits
from ecc_jax.reporting import comparison
from ecc_jax.results.measurements import UNFINISHED, Point
from ecc_jax.results.tally import StoppingRule
from ecc_jax.runtime import isolation, processes
from ecc_jax.simulation import costs, rounds
from ecc_jax.simulation.links import checked_link, usual_link
from ecc_jax.simulation.result import Result
from ecc_jax.storage import saving
from ecc_jax.storage.migrations import LAST_FLAT_FORMAT


@isolation.usual_settings()
def sweep(
    decoder: Any,
    ebn0_db: float | Iterable[float] | None = None,
    *,
    esn0_db: float | Iterable[float] | None = None,
    probability: float | Iterable[float] | None = None,
    min_frame_errors: int = 200,
    min_frames: int = 10_000,
    max_frames: int = 10_000_000,
    target_fer: float | None = None,
    code: Code | storage.PathLike | None = None,
    channel: Any = None,
    modulation: str | None = None,
    fading_known: bool = False,
    gaussian_llr: bool = False,
    assumed_ebn0_offset: float = 0.0,
    estimator: str = "plain",
    seed: int = 0,
    count_flops: bool = False,
    output: storage.PathLike | None = None,
    accept_changes: bool = False,
    on_progress: Callable[[Result], None] = lambda result: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Result:
    """Measures a decoder on random codewords, on every device.

    Args:
        decoder: Any decoder, or whatever `as_decoder` takes.
        ebn0_db: The points, in dB; 4, 5 and 6 unless some are given.
        esn0_db: The points as the SNR of a symbol instead.
        probability: The points as the chance of a flip (bsc) or an erasure (bec) instead.
        min_frame_errors: A point goes on until it has this many errors; under the stratified
            estimator, until its interval is as tight as that many would make it.
        min_frames: A point also goes on until it has this many frames.
        max_frames: A point never goes past this many frames.
        target_fer: Takes the points in turn, the noisiest first, and skips those after the first
            whose FER is below this.
        code: Needed only for a decoder of your own.
        channel: One of `channels.NAMES`, or a pure function `(key, bits, sigma)` that returns
            one frame's signal, or its signal and LLRs. The default is the channel that a network
            was trained on, or else AWGN.
        modulation: "bpsk", "qpsk", "qam16" or "qam64"; likewise.
        fading_known: Gives a classical decoder the Rayleigh gains.
        gaussian_llr: Gives the decoder the LLRs of AWGN in place of the channel's own.
        assumed_ebn0_offset: Tells the decoder an Eb/N0 that is so many dB too high, both as its
            noise level and in its LLRs.
        estimator: "plain", or "stratified" by how bad the noise is, for rare errors.
        seed: With the Eb/N0, it fixes every frame.
        count_flops: Also records the arithmetic of a step, for tables and plots of the costs.
        output: A result file, kept up to date. If it holds this same sweep, that is resumed
            or extended; if it holds anything else, it is refused and left alone.
        accept_changes: If that file differs only in that your own code was edited, it is moved
            aside, and the sweep begins again. Two versions' frames are never added up.
        on_progress: Called every couple of seconds.
        should_stop: Polled as often; when it is true, the sweep returns unfinished.
    """
    decoder = as_decoder(decoder, code)
    rule = StoppingRule(min_frame_errors, min_frames, max_frames)
    channel, modulation = usual_link(decoder, channel, modulation)
    link = checked_link(
        decoder, channel, fading_known, estimator, gaussian_llr, modulation, assumed_ebn0_offset
    )
    axis, levels = _points(decoder, link, ebn0_db=ebn0_db, esn0_db=esn0_db, probability=probability)
    check_count("seed", seed, 0, 2**32 - 1)
    check_target(target_fer)
    width = link.channel.width(decoder.code)
    result = Result(
        code_record(decoder.code),
        decoder.record(),
        link.channel.name,
        link.fading_known,
        estimator,
        int(seed),
        gaussian_llr=gaussian_llr or not user_channel.knows_llr(link.channel, width),
        modulation=modulation,
        axis=axis.name,
        assumed_ebn0_offset=link.assumed_ebn0_offset,
        training=_training_of(decoder),
        **user_channel.fingerprint(link.channel, width),
    )
    with contextlib.ExitStack() as stack:
        if output is not None:
            path = storage.resolve(output)
            lock = path.parent / f".{path.name}{storage.LOCK_NAME}"
            saver = stack.enter_context(saving.saver(lock, str(output)))
            if stored := processes.from_leader(
                lambda: Result.load(output) if path.exists() else None
            ):
                result = _continued(stored, result, path, accept_changes)
        if count_flops and math.isfinite(flops := costs.of_a_step(decoder).flops):
            result.flops_a_step = float(flops)
        points = [_point_for(result, level, rule) for level in levels]

        def save() -> None:
            if output is not None:
                saver.save(
                    "result", functools.partial(storage.write_json, output, result.to_json())
                )

        def report(is_overdue: bool) -> None:
            if is_overdue:
                save()
            on_progress(result)

        rounds.simulate(decoder, link, result, points, target_fer, report, should_stop)
        if target_fer is not None:
            result.points = [point for point in result.points if point.frames]
        save()
    if doubt := comparison.doubt_about_ml(result):
        warnings.warn(doubt, stacklevel=3)
    return result


def checked_sweep(decoder: Decoder, **keywords: Any) -> dict[str, Any]:
    """All of `sweep`'s keywords that say what is measured, with the points filled in.

    It refuses what `sweep` would, and needs no weights, so it can come before a long training.
    """
    parameters = inspect.signature(sweep).parameters
    for name in keywords:
        check_choice("keyword of sweep", name, list(parameters)[1:])
    given = {name: each.default for name, each in parameters.items()} | keywords

    def among(names: Iterable[str]) -> dict[str, Any]:
        return {name: given[name] for name in names}

    given["channel"], given["modulation"] = usual_link(
        decoder, given["channel"], given["modulation"]
    )
    StoppingRule(**among(field.name for field in dataclasses.fields(StoppingRule)))
    axis, levels = _points(decoder, link_of(decoder, given), **among(axes.AXES))
    check_count("seed", given["seed"], 0, 2**32 - 1)
    check_target(given["target_fer"])
    others = "decoder", "output", "on_progress", "should_stop"
    return among(given.keys() - others) | {axis.name: levels}


def link_of(decoder: Decoder, keywords: Mapping[str, Any]) -> Link:
    """The link of a sweep whose keywords are all given."""
    names = list(inspect.signature(checked_link).parameters)[1:]
    return checked_link(decoder, **{name: keywords[name] for name in names})


def progress_of(points: list[Point]) -> tuple[float, str]:
    """The share of the frames that look necessary, and the errors so far."""

    def needed(point: Point) -> float:
        if point.stop_reason != UNFINISHED:
            return point.frames
        for_errors = point.frames * point.rule.min_frame_errors / max(point.frame_errors, 1)
        planned = sum(tally.planned for tally in point.tallies)
        return min(max(for_errors, point.rule.min_frames, planned), point.rule.max_frames)

    frames = sum(point.frames for point in points)
    fewest = min(point.frame_errors for point in points)
    return frames / max(sum(map(needed, points)), 1), f"{frames:,} frames, fewest errors {fewest}"


def _training_of(decoder: Any) -> dict[str, Any] | None:
    decoder = innermost(decoder)
    return decoder.origin.training if isinstance(decoder, NeuralDecoder) else None


def _points(decoder: Decoder, link: Link, **given: Any) -> tuple[axes.Axis, list[float]]:
    axis, values = axes.chosen(link.channel, decoder.code.rate, **given)
    return axis, axes.checked_levels(values, axis, link.channel)


def check_target(target_fer: float | None) -> None:
    """Refuses a target that is no error rate."""
    if target_fer is not None and not 0 < target_fer <= 1:
        raise InputError(f"target_fer must be above 0 and at most 1, not {target_fer}")


def _point_for(result: Result, level: float, rule: StoppingRule) -> Point:
    """The result's point at this level, added if it is new, under the rule now in force."""
    try:
        point = result.at(level)
    except KeyError:
        point = result.new_point(level, rule)
        result.points = sorted([*result.points, point], key=lambda point: point.ebn0_db)
    if point.rule != rule:
        point.rule = rule
        for tally in point.tallies:
            tally.planned = tally.frames
    return point


def code_record(code: Code) -> dict[str, object]:
    """What a result file says of its code."""
    names = "name", "n", "k", "m", "rate", "fingerprint", "codeword_fingerprint"
    return {name: getattr(code, name) for name in names}


def _continued(
    stored: Result, fresh: Result, path: storage.Location, accept_changes: bool
) -> Result:
    """The stored result, if adding frames to it would measure the same thing."""
    if stored.first_format <= LAST_FLAT_FORMAT:
        raise InputError(
            f"{path} was begun in format {stored.first_format}, which counted some sweeps wrongly, "
            "so it opens but is never extended; choose a new output file"
        )
    then, now = _what_is_measured(stored), _what_is_measured(fresh)
    plain = [edits.without(each) for each in (then, now)]
    if changed := [name for name in plain[1] if plain[0][name] != plain[1][name]]:
        raise InputError(
            f"{path} holds a sweep with another {' and '.join(changed)}; choose a new output file"
        )
    if is_same := edits.agree(then, now):
        names = "decoder", "training", "channel_digest", "channel_source"
        return dataclasses.replace(stored, **{name: getattr(fresh, name) for name in names})
    if not accept_changes:
        how = f"has changed since {path} was begun"
        how = how if is_same is False else f"may have changed, and {path} is too old to tell"
        raise InputError(
            f"your decoder or channel {how}; choose a new output file, or pass --accept_changes "
            "(accept_changes=True) to move it aside"
        )
    processes.by_leader(lambda: _move_aside(path))
    return fresh


def _what_is_measured(result: Result) -> dict[str, Any]:
    names = "decoder", "channel", "channel_digest", "channel_source", "modulation", "axis"
    others = "fading_known", "gaussian_llr", "estimator", "seed", "assumed_ebn0_offset"
    found = {name: getattr(result, name) for name in (*names, *others)}
    return {"code": result.code.get("fingerprint")} | found


def _move_aside(path: storage.Location) -> None:
    """Under a name that no report takes for a result of today's code."""
    names = (path.parent / f"{path.name}.before_edit_{count}" for count in itertools.count(1))
    storage.write_bytes(next(it for it in names if not it.exists()), storage.read_bytes(path))
