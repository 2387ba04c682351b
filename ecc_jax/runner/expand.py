"""From a `RunConfig`, over seeds and varied values, to the cases that the runner executes."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

from ecc_jax import channels, codes, storage
from ecc_jax.channels import axes
from ecc_jax.codes import Code, forms
from ecc_jax.config import networks, resolver
from ecc_jax.config.run import RunConfig
from ecc_jax.config.settings import FIELDS
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.models import descriptions
from ecc_jax.models.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.runner import variants
from ecc_jax.simulation.sweep import checked_sweep
from ecc_jax.training import warm_start
from ecc_jax.training.plan import Job, plan

_OF_THE_MATRIX = "parity_form", "num_checks"


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """One decoder on one code with one seed. All that could refuse it has been tried."""

    code: Code
    varied: dict[str, Any]
    """Its seed and varied values, if it is one of several."""
    folder: storage.Location
    network: Network | None
    """None for a classical decoder."""
    jobs: Sequence[Job]
    """The trainings that lead to its weights, in their order. Cases may share them."""
    decoder: Callable[[Any], Decoder]
    """Given its model, or None if it has no network."""
    quick: Decoder
    """The same without weights, retries or a searched H, which is enough to check and to cost."""
    sweep: Mapping[str, Any]
    """The keywords of its sweep; none if it is not to be swept."""
    output: Callable[[Decoder], storage.Location]
    """That sweep's file."""
    name: str
    pairing: Hashable = None
    """Cases that have one in common end with equal numbers of the same frames."""


def expand(
    run: RunConfig,
    combinations: Sequence[Mapping[str, Any]] = ({},),
    *,
    stem: str = "",
    is_alone: bool = False,
) -> list[Case]:
    """A case for each combination of varied values, and for each code that a run is measured on.

    Each run has a folder in the workdir, named by `stem` and its values. Those names are stored
    data: under others, a finished grid would train again.
    """
    found: dict[str, Case] = {}
    for asked in combinations:
        cases = _classical(run, asked, stem) if run.decoder else _neural(run, asked, stem, is_alone)
        # A subclass's field is no difference between the runs of its parent.
        found |= {str(case.output(case.quick)): case for case in cases}
    return list(found.values())


def parts_of(run: RunConfig, varied: Mapping[str, Any]) -> dict[str, Any]:
    """All that may name the backbone and the method of one of its runs."""
    return {**warm_start.own_parts(run.start_from), **run.preset, **run.settings, **varied}


def _neural(run: RunConfig, asked: Mapping[str, Any], stem: str, is_alone: bool) -> Iterator[Case]:
    varied, settings = dict(asked), dict(run.settings)
    if asked or stem:  # A field of a subclass goes only to the runs that use it.
        varied, settings = (variants.taken_by(parts_of(run, asked), it) for it in (asked, settings))
    folder = _folder(run, name := variants.folder_name(varied, stem))
    run = run.changed(
        settings=settings | variants.of_training(varied), workdir=run.workdir and folder
    )
    job = plan(run, is_alone=is_alone, searches=False)
    config, decoding = job.network.config, variants.of_decoding(varied)
    options = resolver.decoder_options(config, run.preset) | dict(run.options) | decoding
    link = {"channel": config.own.channel or config.settings.channel, "seed": config.settings.seed}

    def checked(network: Network) -> tuple[Decoder, dict[str, Any]]:
        model = Model(network, None, 0)
        quick = descriptions.make_decoder(model, **descriptions.before_any_search(options))
        return quick, sweep_of(run, quick, link | {"modulation": config.settings.modulation})

    checked(job.network)
    if config.settings.parity_form in forms.SEARCHED or config.settings.minutes:
        job = plan(run, is_alone=is_alone)
    # Runs that differ only in a decoder's options share the workdir, which keeps none of those.
    kept = {option: it for option, it in job.options.items() if option not in decoding}
    job = job._replace(name=_title(folder, name, stem), options=kept)
    every = *job.network.config.codes, *job.network.config.held_out
    for code in every:
        file = folder / variants.result_name(varied, networks.column_name(code) * bool(every[1:]))

        def decoder(model: Model, code: Code = code) -> Decoder:
            return descriptions.make_decoder(model.on(code) if every[1:] else model, **options)

        decoder(Model(job.network, None, 0))
        quick, sweep = checked(job.network.on(code))
        yield Case(
            code,
            varied,
            folder,
            job.network,
            [job],
            decoder,
            quick,
            sweep,
            _always(file),
            job.name,
            () if varied else None,
        )


def _classical(run: RunConfig, asked: Mapping[str, Any], stem: str) -> Iterator[Case]:
    """It has nothing to vary, but meets the frames of each seed."""
    given, code = {**run.preset, **run.settings}, codes.get(run.code)  # type: ignore[arg-type]
    link = {name: given[name] for name in given.keys() & {"channel", "modulation", "seed"}}
    varied = {"seed": run.sweep.get("seed", asked["seed"])} if asked else {}
    matrix = {name: given[name] for name in _OF_THE_MATRIX if name in given}
    options = (
        {name: it for name, it in run.preset.items() if name not in FIELDS}
        | dict(run.options)
        | matrix
    )
    make = functools.partial(descriptions.without_a_network, str(run.decoder), code)
    quick = make(**descriptions.before_any_search(options))
    sweep, decoder = sweep_of(run, quick, link | varied), make(**options)
    # The name tells it from the same decoder on the native H, in a workdir that has both.
    folder = _folder(run, name := variants.folder_name(matrix | varied, stem))
    output, title = _always(folder / "result.json"), _title(folder, name, stem)
    yield Case(
        code,
        varied,
        folder,
        None,
        [],
        lambda _: decoder,
        quick,
        sweep,
        output,
        title,
        () if varied else None,
    )


def sweep_of(run: RunConfig, decoder: Decoder, link: Mapping[str, Any]) -> dict[str, Any]:
    """The checked keywords of its sweep, with the channel and seed of `link` by default."""
    keywords = {**link, "accept_changes": run.accept_changes, **run.sweep}
    if not keywords.keys() & axes.AXES.keys():
        erases = channels.get(
            keywords.get("channel", "awgn"), keywords.get("modulation", "bpsk")
        ).erases
        usual = run.preset_points.items()
        keywords |= {name: it for name, it in usual if not (axes.AXES[name].unit and erases)}
    return checked_sweep(decoder, **keywords)


def _folder(run: RunConfig, name: str) -> storage.Location:
    root = run.workdir or storage.resolve(".")
    return root / name if name else root


def _title(folder: storage.Location, name: str, stem: str) -> str:
    return f"{folder.parent.name}/{name}" if stem else name


def _always(file: storage.Location) -> Callable[[Decoder], storage.Location]:
    return lambda _: file
