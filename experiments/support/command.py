"""The frame of every command: parse the flags, run, and turn a failure into one line."""

import contextlib
import os
import signal
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
from absl import flags

from ecc_jax import storage
from ecc_jax.config import flagfiles
from ecc_jax.errors import EccError, InputError
from ecc_jax.runtime import devices, isolation
from experiments.support import ahead, signals

Flags = flags.FlagValues


def command(
    usage: str | None,
    define: Callable[[Flags], None],
    run: Callable[..., Any],
    takes_arguments: bool = False,
    reads_flagfiles: bool = True,
) -> Callable[..., int]:
    """A `main` that returns 0, 2 for bad input, 1 for another failure, or 128 plus a signal."""

    def main(arguments: Sequence[str] | None = None) -> int:
        given = list(sys.argv[1:] if arguments is None else arguments)
        try:
            if {"--help", "-h", "--helpfull"} & set(given):
                print(f"{usage}\n{_help(define, '--helpfull' in given)}")
                return 0
            values, others = parse(define, given, reads_flagfiles)
            if others and not takes_arguments:
                raise InputError(
                    f"unexpected argument {others[0]!r}; flags are written --name=value"
                )
            _cache_compilations()
            _hide_late_callbacks()
            with warnings.catch_warnings(), isolation.usual_arithmetic(), signals.command_scope():
                warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
                with _planning_for(values):
                    run(values, *others)
        except signals.Stopped as stop:
            _complain("stopped", stop)
            return 128 + stop.number
        except KeyboardInterrupt:
            _complain("stopped", "interrupted")
            return 128 + signal.SIGINT
        except (EccError, OSError) as error:
            _complain("error", error)
            return 2 if isinstance(error, InputError) else 1
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
                raise
            _complain(
                "error", "out of memory; try a smaller model, or --micro_batch and --rematerialize"
            )
            return 1
        return 0

    return main


def _planning_for(values: Flags) -> Any:
    """Settings such as compute_dtype=auto must come out as on the GPU that is compiled for."""
    is_a_gpu = "compile_for" in values and ahead.platform_of(values.compile_for or "") == "cuda"
    return devices.targeting("cuda") if is_a_gpu else contextlib.nullcontext()


def parse(
    define: Callable[[Flags], None], arguments: Sequence[str], reads_flagfiles: bool = True
) -> tuple[Flags, list[str]]:
    """The flags, in a registry of their own, and the arguments that are not flags."""
    define(values := Flags())
    included, typed = flagfiles.expand(arguments) if reads_flagfiles else ([], list(arguments))
    try:
        others = values(["", *included, *typed])[1:]
    except flags.Error as error:
        raise InputError(str(error)) from None
    for stray in (each for each in others if each not in typed):
        raise InputError(f"unexpected argument {stray!r} in a flagfile")
    # A file's flags act as defaults: the command line wins, and can be told from them.
    names = {
        argument.lstrip("-").partition("=")[0] for argument in typed if argument.startswith("-")
    }
    for name in values:
        values[name].using_default_value = names.isdisjoint([name, f"no{name}"])
    return values, others


def layers(values: Flags) -> tuple[dict[str, Any], dict[str, Any]]:
    """What flagfiles set, and what the command line did."""
    every = given(values, *values)
    filed = {name: it for name, it in every.items() if values[name].using_default_value}
    return filed, {name: it for name, it in every.items() if name not in filed}


def given(values: Flags, *names: str) -> dict[str, Any]:
    """Those of the named flags that the user set."""
    return {name: values[name].value for name in names if values[name].present}


def required(values: Flags, name: str) -> Any:
    """A flag's value, which must have been given."""
    if not values[name].value:
        raise InputError(f"--{name} is required")
    return values[name].value


def check_outputs(
    values: Flags, outputs: Sequence[str | None], inputs: Sequence[str | None] = ()
) -> None:
    """Refuses to replace an input, or without --overwrite any existing file."""
    taken = [_identity(path) for path in inputs if path]
    for output in filter(None, outputs):
        path = storage.resolve(output)
        if _identity(output) in taken:
            raise InputError(f"{output} is already an input or an output of this command")
        if path.is_dir():
            raise InputError(f"the output {output} is a folder")
        if path.exists() and not values.overwrite:
            raise InputError(f"{output} exists; pass --overwrite to replace it")
        taken.append(_identity(output))


def define_overwrite(values: Flags) -> None:
    """Adds the flag that `check_outputs` reads."""
    flags.DEFINE_bool("overwrite", False, "Replace existing output files.", values)


def _identity(path: str) -> str:
    return path if storage.is_remote(path) else os.path.realpath(storage.resolve(path))


def heading(values: Flags, title: str) -> None:
    """In --help, the flags that are defined from here on stand under this title."""
    vars(values).setdefault("headings", {})[len(values)] = title


def _help(define: Callable[[Flags], None], is_full: bool) -> str:
    """A flag without a help text exists only to be refused by name, and is left out."""
    define(values := Flags())
    title = "Main flags"
    groups = {title: ["--flagfile: A file of flags, one a line; flags on the command line win."]}
    for index, name in enumerate(values):
        title, flag = vars(values).get("headings", {}).get(index, title), values[name]
        default = flag.default_unparsed
        shown = "" if default in (None, "", []) else f" (default: {default})"
        line = f"--{'[no]' * bool(flag.boolean)}{name}: {flag.help}{shown}"
        groups.setdefault(title, []).extend([line] if flag.help else [])
    parts = [
        "\n  ".join([f"{title}:", *lines])
        if is_full or title == "Main flags"
        else textwrap.fill(
            f"{title}: " + " ".join(it.partition(":")[0] for it in lines),
            100,
            subsequent_indent="  ",
            break_on_hyphens=False,
        )
        for title, lines in groups.items()
        if lines
    ]
    return "\n\n".join(
        parts + ["--helpfull explains every flag."] * (not is_full and bool(parts[1:]))
    )


def _complain(kind: str, message: object) -> None:
    line = "".join(letter if letter.isprintable() else " " for letter in str(message))
    print(f"{kind}: {line}", file=sys.stderr)


def _hide_late_callbacks() -> None:
    """After a checkpoint fails, TensorStore's pending operations call into a closed event loop."""
    late = "Event loop is closed"

    def show(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        if str(error) != late:
            sys.__excepthook__(kind, error, trace)

    def show_unraisable(report: Any) -> None:
        if str(report.exc_value) != late:
            sys.__unraisablehook__(report)

    sys.excepthook, sys.unraisablehook = show, show_unraisable


def _cache_compilations() -> None:
    """Keeps compiled programs between runs, unless the user has configured JAX's cache."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", default_cache())


def default_cache() -> str:
    """Where this host keeps compiled programs."""
    return str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ecc_jax")
