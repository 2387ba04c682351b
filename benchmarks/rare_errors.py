"""What the stratified estimator saves, and whether it agrees with plain simulation."""

import functools
import tempfile
from collections.abc import Iterator

import ecc_jax
from benchmarks import timing
from ecc_jax import classical
from ecc_jax.results.intervals import Rate, Sample, plain_rate


def gains() -> Iterator[list[str]]:
    """The frames that plain simulation would need for an equally wide interval, over ours."""
    yield [
        "decoder",
        "Eb/N0",
        "estimator",
        "frames",
        "seconds",
        "FER [95%]",
        "worth in errors",
        "gain",
    ]
    cases = [
        (classical.osd("bch_63_45", 2), 6, (10**7, 3 * 10**7, 10**8)),
        (classical.bp("ldpc_121_80"), 5, (10**7,)),
        (classical.bp("ldpc_121_80"), 6, (3 * 10**7,)),
        (ecc_jax.pretrained("bch_63_45"), 6, (10**7,)),
    ]
    for decoder, ebn0, budgets in cases:
        sweep = functools.partial(
            ecc_jax.sweep, decoder, ebn0, min_frame_errors=10**9, seed=timing.SEED
        )
        with tempfile.TemporaryDirectory() as folder:
            # Each budget extends the one before.
            for frames in budgets:
                yield _row(sweep(estimator="stratified", max_frames=frames, output=f"{folder}/r"))
        yield _row(sweep(max_frames=budgets[-1]))


def _row(result: ecc_jax.Result) -> list[str]:
    [point] = result.points
    rate, is_plain = point.fer, result.estimator == "plain"
    errors = point.frame_errors if is_plain else _plain_errors(rate)
    return [
        f"{result.label}, {result.code['name']}",
        f"{point.ebn0_db:g} dB",
        result.estimator,
        f"{point.frames:.0e}",
        f"{result.seconds:.0f}",
        f"{rate.estimate:.2e} [{rate.low:.2e}, {rate.high:.2e}]",
        f"{errors:,}",
        "" if is_plain or not errors else f"{errors / rate.estimate / point.frames:.1f}",
    ]


def _plain_errors(rate: Rate) -> int:
    """The most errors with which plain simulation at this FER still has the wider interval."""
    errors = 0
    while rate.estimate:
        more = errors + 1 + errors // 1000
        plain = plain_rate(Sample(round(more / rate.estimate), {1: more}), 1)
        if plain.high - plain.low < rate.high - rate.low:
            break
        errors = more
    return errors
