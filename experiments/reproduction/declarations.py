"""Reading an experiment from its TOML file. docs/reproduction.md describes the format."""

import dataclasses
import itertools
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ecc_jax.errors import InputError, check_choice, check_count
from ecc_jax.reporting import published
from ecc_jax.reporting.comparison import printable
from ecc_jax.runtime import storage
from experiments.reproduction.findings import DIMENSIONS
from experiments.reproduction.verdicts import Claim
from experiments.support.settings_flags import NAMES as SETTINGS

FOLDER = Path(__file__).parents[1] / "declarations"
SIZES = "small", "paper"
PAPERS = "ddecc", "eccfm", "sbecc", "eccm"
_DEEPEST = 8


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
    codes: list[str] | None = None
    """Patterns of the codes that it applies to; all of them unless set."""
    theirs: str | None = None
    """Its name in the published table."""
    seeds: list[int] | None = None
    """In place of the experiment's,"""
    stopping: dict[str, int] = {}  # noqa: RUF012
    """and entries in place of those of its stopping rule."""
    learning_curve: bool = False


class Layout(NamedTuple):
    """Which of the findings' dimensions go where, in the table and in the picture."""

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
    stopping: dict[str, int] = dataclasses.field(default_factory=dict)
    frames: int = 100_000
    """For the measurements that are not sweeps."""
    targets: dict[str, float] = dataclasses.field(default_factory=dict)
    """By code, the loss to reach."""
    published: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    counted_under: str | None = None
    """The experiment whose measurements it shows again."""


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


def read(name: str, size: str) -> Experiment:
    """The experiment, with all that is wrong in its file refused."""
    try:
        common = _at_size(_parsed(FOLDER / "common.toml"), size)
        values = _merged(common["defaults"], _at_size(_with_its_base(name), size))
        arms = [
            arm
            for label, entry in values.pop("decoders", {}).items()
            if entry.pop("only", size) == size
            for arm in _arms(label, entry, common["runs"])
        ]
        claims = [
            _made(Claim, "key of a claim", entry)
            for entry in values.pop("claims", [])
            if entry.pop("only", size) == size
        ]
        layout = _made(Layout, "key of the layout", values.pop("layout", {}))
        own_name = f"own/{path_of(name).name.removesuffix('.toml')}"
        known = {"name": own_name if name.endswith(".toml") else name, "size": size}
        known |= {"arms": arms, "claims": claims, "layout": layout}  # type: ignore[dict-item]
        return _checked(_made(Experiment, "key", values, known))
    except (InputError, TypeError, AttributeError, LookupError, ValueError) as error:
        detail = error if isinstance(error, InputError) else f"a value has the wrong form: {error}"
        raise InputError(f"{name}: {detail}") from None


def _parsed(path: storage.Location) -> dict[str, Any]:
    try:
        return tomllib.loads(storage.read_bytes(path).decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"it is not TOML: {error}") from None


def _with_its_base(name: str, depth: int = 0) -> dict[str, Any]:
    values = _parsed(path_of(name))
    if "like" not in values or depth == _DEEPEST:
        return values
    check_choice("experiment", values["like"], names())
    return _merged(_with_its_base(values.pop("like"), depth + 1), values)


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    both = {
        key: _merged(base[key], value)
        for key, value in changes.items()
        if isinstance(value, dict) and isinstance(base.get(key), dict)
    }
    return base | changes | both


def _at_size(value: Any, size: str) -> Any:
    """Any table may hold one named after a size, whose entries then replace its own."""
    if isinstance(value, list):
        return [_at_size(each, size) for each in value]
    if not isinstance(value, dict):
        return value
    own = {key: _at_size(each, size) for key, each in value.items() if key not in SIZES}
    return _merged(own, _at_size(value[size], size)) if size in value else own


def _arms(label: str, entry: dict[str, Any], runs: dict[str, Any]) -> list[Arm]:
    """One for each combination of the values under `each`, which fill in the label."""
    if "run" in entry:
        check_choice("run", entry["run"], runs)
        run = runs[entry.pop("run")]
        # What the experiment says holds for every code.
        by_code = {
            code: {name: value for name, value in changes.items() if name not in entry}
            for code, changes in run.get("by_code", {}).items()
        }
        entry = _merged(run | {"by_code": by_code}, entry)
    if ("preset" in entry) == ("classical" in entry):
        raise InputError(f"the decoder {label} needs one of run, preset and classical")
    each, arms = entry.pop("each", {}), []
    for combination in itertools.product(*each.values()):
        values = entry | dict(zip(each, combination, strict=True))
        own = {key: values.pop(key) for key in Arm._fields[3:] if key in values}
        own["theirs"] = own.get("theirs", label.replace(" / ", " ")).format(**values, step="{step}")
        settings = {key: values[key] for key in values if key in SETTINGS}
        options = {key: values[key] for key in values if key not in SETTINGS}
        arms.append(Arm(label.format(**values), settings, options, **own))
    return arms


def _made(kind: Any, what: str, values: dict[str, Any], known: dict[str, Any] | None = None) -> Any:
    known = known or {}
    for key in values:
        check_choice(what, key, [name for name in kind.__annotations__ if name not in known])
    return kind(**values, **known)


def _checked(experiment: Experiment) -> Experiment:
    layout, labels = experiment.layout, [arm.label for arm in experiment.arms]
    for name in ("codes", "measure", "levels", "seeds", "notes"):
        if not isinstance(getattr(experiment, name), list):
            raise InputError(f"{name} must be a list")
    if len(set(labels)) < len(labels) or (experiment.codes and not labels):
        raise InputError("it needs at least one decoder, and a label of its own for each")
    for dimension in (*layout.rows, layout.x, *layout.panels):
        check_choice("dimension", dimension, DIMENSIONS)
    if experiment.published is not None:
        check_choice("published table", experiment.published, published.tables())
    if experiment.counted_under is not None:
        check_choice("experiment", experiment.counted_under, names())
    for claim in experiment.claims if experiment.codes else ():
        claim.check([label.partition(" / ")[0] for label in labels])
    check_count("frames", experiment.frames, 2)
    return experiment
