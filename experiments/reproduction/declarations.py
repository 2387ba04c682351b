"""Reading an experiment from its TOML file. docs/reproduction.md describes the format."""

import dataclasses
import fnmatch
import itertools
import math
import re
from collections.abc import Collection, Iterable
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from ecc_jax import codes, plugins, storage
from ecc_jax.config import presets
from ecc_jax.config.options import RULE
from ecc_jax.config.settings import FIELDS
from ecc_jax.errors import InputError, check_choice, check_count
from ecc_jax.reporting import published
from ecc_jax.reporting.comparison import printable
from experiments.reproduction import toml_values
from experiments.reproduction.findings import DIMENSIONS
from experiments.reproduction.toml_values import check_type, made, merged
from experiments.reproduction.verdicts import Claim

FOLDER = Path(__file__).parents[1] / "declarations"
SIZES = "small", "paper"
FULL = "full"
"""The paper size with our training. It has no entries of its own."""
PAPERS = "ddecc", "eccfm", "sbecc", "eccm"
NEED_FILES = {
    "mackay_96_48": "MacKay's (96,48) matrix, 96.33.964",
    "ldpc_204_102": "the (204,102) matrix of the SB-ECC authors' code",
    "ldpc_408_204": "a (408,204) matrix; the paper does not say which",
}
_MOST_DECODERS, _MOST_FRAMES = 1000, 10**7
_PLACEHOLDER = re.compile(r"\{(\w+)(?::([+,]?\d?(?:\.\d)?[a-z%]?))?\}")


class Arm(NamedTuple):
    """One decoder of an experiment."""

    label: str
    settings: dict[str, Any]
    """Of its training."""
    options: dict[str, Any]
    """Of its decoding."""
    preset: str | None = None
    classical: str | None = None
    by_code: dict[str, dict[str, Any]] = {}  # noqa: RUF012
    """Settings and options that some codes change."""
    after: dict[str, Any] | None = None
    """It starts from the weights of a run with these settings changed."""
    trained: bool = True
    """False measures its first weights."""
    codes: list[str] | None = None
    """Patterns of the codes that it applies to; all of them unless set."""
    theirs: str | None = None
    """Its name in the published table."""
    seeds: list[int] | None = None
    """Seeds that replace the experiment's."""
    stopping: dict[str, Any] = {}  # noqa: RUF012
    """Entries that replace those of the experiment's stopping rule."""
    learning_curve: bool = False
    """Whether the run is also measured on its way."""


class Layout(NamedTuple):
    """Which of the findings' dimensions go where, in the table and in the picture.

    They are code, decoder, variant (what follows " / " in a label), level and step.
    """

    rows: list[str] = ["code", "variant"]  # noqa: RUF012
    picture: str = "curves"
    x: str = "level"
    panels: list[str] = ["code"]  # noqa: RUF012
    quantities: list[str] | None = None
    """Those to draw; all of them unless set."""


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A declaration at one size."""

    name: str
    size: str
    title: str
    arms: list[Arm]
    claims: list[Claim]
    layout: Layout
    codes: list[str]
    """Empty where the size cannot show it."""
    measure: list[str] = dataclasses.field(default_factory=lambda: ["ber"])
    levels: list[float] = dataclasses.field(default_factory=lambda: [4.0, 5.0, 6.0])
    seeds: list[int] = dataclasses.field(default_factory=lambda: [0])
    channel: str = "awgn"
    stopping: dict[str, Any] = dataclasses.field(default_factory=dict)
    frames: int = 100_000
    """For the measurements that are not sweeps."""
    targets: dict[str, float] = dataclasses.field(default_factory=dict)
    """By code, the loss to reach."""
    published: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    counted_under: str | None = None
    """The experiment whose measurements it shows again."""
    accept_changes: bool = False
    """From the command line alone."""


def names() -> list[str]:
    """The bundled experiments, by paper, the tables first."""

    def order(path: Path) -> tuple[Any, ...]:
        kind, _, number = path.stem.partition("_")
        return PAPERS.index(path.parent.name), kind != "table", kind, int(number or 0)

    return [
        f"{path.parent.name}/{path.stem}" for path in sorted(FOLDER.glob("*/*.toml"), key=order)
    ]


def chosen(requests: Iterable[str]) -> list[str]:
    """The experiments that some names, papers, files or `all` stand for."""
    found = []
    for request in requests:
        if not request.endswith(".toml"):
            check_choice("experiment", request, ["all", *PAPERS, *names()])
        whole = [name for name in names() if request in ("all", name.partition("/")[0])]
        found += whole or [request]
    return list(dict.fromkeys(found))


def path_of(name: str) -> storage.Location:
    """The file of a bundled experiment, or of the user's own."""
    return storage.resolve(name) if name.endswith(".toml") else FOLDER / f"{name}.toml"


def copy_of(name: str) -> str:
    """The text of a copy."""
    text = storage.read_bytes(path_of(name)).decode("utf-8-sig")
    return f"# A copy of {printable(name)}. docs/reproduction.md describes the keys.\n{text}"


def read(name: str, size: str, allowed: Collection[str] = ()) -> Experiment:
    """The experiment, with all that is wrong in its file refused.

    It may name a user's `module:name` only if that is `allowed`, so that no file runs code.
    """
    if size == FULL:
        return _with_our_training(read(name, "paper", allowed))
    try:
        common, whole = (
            _at_size(toml_values.parsed(FOLDER / "common.toml"), size),
            _with_its_base(name),
        )
        _check_labels(whole)
        values = merged(common["defaults"], _at_size(whole, size))
        decoders, claims = values.pop("decoders", {}), values.pop("claims", [])
        check_type("decoders", decoders, dict[str, dict[str, Any]])
        check_type("claims", claims, list[dict[str, Any]])
        check_type("layout", layout := values.pop("layout", {}), dict[str, Any])
        arms: list[Arm] = []
        for label, entry in decoders.items():
            room = _MOST_DECODERS - len(arms)
            arms += _arms(label, entry, common["runs"], room) if _is_at(entry, size) else []
        own_name = f"own/{path_of(name).name.removesuffix('.toml')}"
        experiment = made(
            Experiment,
            "key",
            values,
            name=own_name if name.endswith(".toml") else name,
            size=size,
            accept_changes=False,
            arms=arms,
            claims=[made(Claim, "key of a claim", it) for it in claims if _is_at(it, size)],
            layout=made(Layout, "key of the layout", layout),
        )
        _check(experiment)
        _check_codes(experiment, [_at_size(whole, each).get("codes", []) for each in SIZES])
        _check_imports(experiment, allowed)
    except (InputError, RecursionError) as error:
        raise InputError(f"{name}: {error}".replace(f"{path_of(name)}: ", "")) from None
    return experiment


def _with_our_training(experiment: Experiment) -> Experiment:
    """Each paper_NAME that has a full_NAME becomes that."""

    def ours(arm: Arm) -> Arm:
        preset = str(arm.preset).replace("paper_", "full_")
        if not arm.trained or preset not in presets.names():
            return arm
        # The decoder's step is the paper's variance step, which the paper changes on some codes.
        by_code = {
            code: {"step_size": it["variance_step"]} | it if "variance_step" in it else it
            for code, it in arm.by_code.items()
        }
        by_code = by_code if "step_size" in presets.decoding(preset) else arm.by_code
        options = presets.decoding(preset) | arm.options
        return arm._replace(preset=preset, options=options, by_code=by_code)

    return dataclasses.replace(experiment, size=FULL, arms=list(map(ours, experiment.arms)))


def _with_its_base(name: str) -> dict[str, Any]:
    """Only a bundled experiment can be a base, and those lead to no circle."""
    values = toml_values.parsed(path_of(name))
    if "like" not in values:
        return values
    check_choice("experiment", values["like"], names())
    return merged(_with_its_base(values.pop("like")), values)


def _at_size(value: Any, size: str) -> Any:
    """Any table may hold one named after a size, whose entries then replace its own."""
    if isinstance(value, list):
        return [_at_size(each, size) for each in value]
    if not isinstance(value, dict):
        return value
    for name in SIZES:
        check_type(f"{name}, the entries of that size,", value.get(name, {}), dict[str, Any])
    own = {key: _at_size(each, size) for key, each in value.items() if key not in SIZES}
    return merged(own, _at_size(value[size], size)) if size in value else own


def _is_at(entry: dict[str, Any], size: str) -> bool:
    check_choice("size after only:", only := entry.pop("only", size), SIZES)
    return bool(only == size)


def _check_labels(whole: dict[str, Any]) -> None:
    """Among the decoders, a table named after a size holds decoders, and is not one."""
    for holder in (whole, *(whole.get(size) for size in SIZES)):
        decoders = holder.get("decoders") if isinstance(holder, dict) else None
        for size in SIZES if isinstance(decoders, dict) else ():
            entries = decoders.get(size, {})  # type: ignore[union-attr]
            if isinstance(entries, dict) and entries.keys() & {"run", "preset", "classical"}:
                raise InputError(f"{size} names a size, so it cannot be a decoder's label")


def _arms(label: str, entry: dict[str, Any], runs: dict[str, Any], room: int) -> list[Arm]:
    """One for each combination of the values under `each`, which fill in the label."""
    if "run" in entry:
        check_choice("run", entry["run"], runs)
        run = runs[entry.pop("run")]
        # What the experiment says holds for every code.
        by_code = {
            code: {name: value for name, value in changes.items() if name not in entry}
            for code, changes in run.get("by_code", {}).items()
        }
        entry = merged(run | {"by_code": by_code}, entry)
    check_type("each", each := entry.pop("each", {}), dict[str, list[Any]])
    if not 0 < math.prod(map(len, each.values())) <= room:
        raise InputError(
            f"each needs a value for every name, and may make at most {_MOST_DECODERS:,} decoders"
        )
    arms = []
    for combination in itertools.product(*each.values()):
        values = entry | dict(zip(each, combination, strict=True))
        own = {key: values.pop(key) for key in Arm._fields[3:] if key in values}
        settings = {key: values[key] for key in values if key in FIELDS}
        options = {key: values[key] for key in values if key not in FIELDS}
        filled = _filled(label, values)
        arm = made(Arm, "key", own, label=filled, settings=settings, options=options)
        arms.append(arm._replace(theirs=_filled(arm.theirs or label.replace(" / ", " "), values)))
    return arms


def _filled(text: str, values: dict[str, Any]) -> str:
    """Any other braces are text."""

    def value_of(match: re.Match[str]) -> str:
        try:
            return format(values[match[1]], match[2] or "") if match[1] in values else match[0]
        except (ValueError, TypeError):
            raise InputError(f"{match[0]} cannot show the value {values[match[1]]!r}") from None

    return _PLACEHOLDER.sub(value_of, text)


def _check(experiment: Experiment) -> None:
    layout, labels = experiment.layout, [arm.label for arm in experiment.arms]
    if len(set(labels)) < len(labels) or (experiment.codes and not labels):
        raise InputError("it needs at least one decoder, and a label of its own for each")
    if not (experiment.measure and experiment.levels):
        raise InputError("measure and levels each need at least one entry")
    for arm in experiment.arms:
        _check_arm(arm)
    for rule in (experiment.stopping, *(arm.stopping for arm in experiment.arms)):
        for name in rule:
            check_choice("key of stopping", name, [*RULE, "estimator"])
    for dimension in (*layout.rows, layout.x, *layout.panels):
        check_choice("dimension", dimension, DIMENSIONS)
    if experiment.published is not None:
        check_choice("published table", experiment.published, published.tables())
    if experiment.counted_under is not None:
        check_choice("experiment", experiment.counted_under, names())
    for claim in experiment.claims if experiment.codes else ():
        claim.check(labels)
    check_count("frames", experiment.frames, 2, _MOST_FRAMES)


def _check_arm(arm: Arm) -> None:
    if (arm.preset is None) == (arm.classical is None):
        raise InputError(f"the decoder {arm.label} needs one of run, preset and classical")
    afters = [arm.after, *(changes.get("after") for changes in arm.by_code.values())]
    for after in afters:
        check_type("after", after, dict[str, Any] | None)
    if any("seed" in (it or {}) for it in (arm.settings, *afters, *arm.by_code.values())):
        raise InputError(f"give the decoder {arm.label} its seeds as seeds, not as seed")
    asks_for_training = arm.learning_curve or any(after is not None for after in afters)
    if (arm.classical and not arm.trained) or (
        asks_for_training and (arm.classical or not arm.trained)
    ):
        raise InputError(
            f"the decoder {arm.label} has no training, so after, trained and learning_curve "
            "do not apply"
        )


def _check_codes(experiment: Experiment, declared: list[Any]) -> None:
    """A name that no code has is misspelt. One of the catalogue may be meant for --codes."""
    listed = [PurePath(name).stem for name in toml_values.texts_in(declared)]
    known = list(
        dict.fromkeys([*listed, *toml_values.texts_in(declared), *codes.NAMES, *NEED_FILES])
    )
    arms, claims = experiment.arms, experiment.claims
    for name in (*experiment.targets, *(name for arm in arms for name in arm.by_code)):
        check_choice("code", name, known)
    patterns = [[arm.codes for arm in arms], [claim.codes for claim in claims]]
    for pattern in toml_values.texts_in(patterns):
        if not fnmatch.filter(known, pattern):
            raise InputError(f"the pattern {pattern!r} matches no code")


def _check_imports(experiment: Experiment, allowed: Collection[str]) -> None:
    given = [[arm.settings, arm.options, arm.by_code, arm.after] for arm in experiment.arms]
    for text in toml_values.texts_in([experiment.channel, given]):
        if plugins.is_reference(text) and text not in allowed:
            raise InputError(
                f"it names the code {text}, and code that a file names is never imported; if you "
                f"trust it, pass --allow={text}"
            )
