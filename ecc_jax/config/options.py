"""The options of decoders and of sweeps, as fields. Their flags are made from these."""

import dataclasses
import inspect

from ecc_jax.classical.belief_propagation import CHECK_RULES, SCHEDULES
from ecc_jax.classical.fallback import ORDERINGS
from ecc_jax.methods import METHODS
from ecc_jax.plugins import fields
from ecc_jax.plugins.fields import Field, option


@dataclasses.dataclass
class _OfAnyDecoder:
    early_exit: bool = option(True, "Stop a frame as soon as it is a codeword.")
    lanes: int = option(None, "Frames decoded together; it changes only the speed.")


@dataclasses.dataclass
class _OfWrappers:
    attempts: int = option(None, "Retry doubtful frames under up to this many automorphisms.")
    residual_passes: int = option(None, "Within an attempt, decode the output again this often.")
    agreement: int = option(None, "Stop once the likeliest codeword was found this many times.")
    perturbation: float = option(None, "Noise added for a retry, as a share of the frame's size.")
    osd_order: int = option(None, "Hand unresolved frames to OSD of this order.")
    osd_ordering: str = option("summed", "The beliefs that order its bits.", choices=ORDERINGS)


@dataclasses.dataclass
class _OfClassicalDecoders:
    schedule: str = option("flooding", "bp: the order of updates.", choices=tuple(SCHEDULES))
    check_rule: str = option("sum_product", "bp: the update of a check.", choices=CHECK_RULES)
    correction: float = option(None, "bp: min-sum's factor or offset.")
    message_bits: int = option(None, "bp: min-sum in fixed point, with so many bits.")
    llr_step: float = option(None, "bp: the LLR of one unit of those.")
    order: int = option(2, "osd: the order.")
    list_size: int = option(8, "scl: the list's size; 1 is plain SC.")


@dataclasses.dataclass
class _OfSweeps:
    ebn0: tuple[float, ...] = option((4, 5, 6), "Eb/N0 in dB: a list, or start:stop:step.")
    esn0: tuple[float, ...] = option(None, "The points as Es/N0 instead,")
    probability: tuple[float, ...] = option(None, "or as the chance of a flip or an erasure.")
    target_fer: float = option(None, "Skip the points after the first with a lower FER.")
    min_frame_errors: int = option(200, "A point goes on until it has this many frame errors,")
    min_frames: int = option(10_000, "and this many frames,")
    max_frames: int = option(10_000_000, "but never past this many frames.")
    estimator: str = option(
        "plain", "stratified reaches rarer errors.", choices=("plain", "stratified")
    )


def _of_methods() -> dict[str, Field]:
    """An option that only some methods have says which, and what it means to each."""
    found: dict[str, Field] = {}
    for method, kind in METHODS.items():
        for name, field in fields.declared(kind, "option").items():
            summary = field.metadata["summary"]
            if name in inspect.get_annotations(kind):
                earlier = f"{found[name].metadata['summary']} " if name in found else ""
                summary = f"{earlier}{method}: {summary}"
            found[name] = option(field.default, summary)
            found[name].name, found[name].type = name, field.type
    return found


OF_METHODS = _of_methods()
OF_ANY_DECODER, OF_WRAPPERS, OF_CLASSICAL_DECODERS, OF_SWEEPS = (
    {field.name: field for field in dataclasses.fields(kind)}
    for kind in (_OfAnyDecoder, _OfWrappers, _OfClassicalDecoders, _OfSweeps)
)
OF_MODELS = OF_METHODS | OF_ANY_DECODER | OF_WRAPPERS
KEPT_BY_MODELS = OF_MODELS.keys() - {"lanes"}
"""Runs that differ only in these share one training."""
RULE = "min_frame_errors", "min_frames", "max_frames"
