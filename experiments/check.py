"""Checks that this machine computes what a CPU does, and prints a report for a bug report.

usage: ecc-jax check [--workdir=gs://BUCKET/runs]

It takes a few minutes. Nothing is left in the workdir, and nothing there is touched.
"""

import functools
import importlib.metadata
import platform
import sys
import tempfile
import time
from collections.abc import Callable

import jax
from absl import flags

from ecc_jax import storage
from ecc_jax.errors import EccError
from experiments.support import cluster, device_checks, terminal
from experiments.support.command import Flags, command

_PACKAGES = "ecc-jax", "jax", "jaxlib", "libtpu", "flax", "optax", "orbax-checkpoint", "gcsfs"


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_string(
        "workdir", None, "Where to try a write; a temporary folder unless set.", values
    )
    flags.DEFINE_bool("timing", True, "Also time three pool and micro-batch sizes.", values)
    cluster.define(values, compiles_ahead=False)


def run(values: Flags) -> None:
    """Runs every check, and fails at the end if any did."""
    cluster.join(values)
    terminal.say(_machine())
    with tempfile.TemporaryDirectory() as scratch:
        folder = storage.resolve(values.workdir or scratch)
        checks: dict[str, Callable[[], str]] = {
            "exact syndromes": device_checks.syndromes,
            "exact rankings": device_checks.rankings,
            "all forms of attention and of the scan": device_checks.forms,
            "known counts": device_checks.counts,
            "training and writing": functools.partial(device_checks.training, folder),
        }
        if values.timing:
            checks["BP's frames a second, by lanes"] = device_checks.pool_sizes
            checks["a network's frames a second, by lanes"] = device_checks.network_pool_sizes
            checks["training frames a second, by micro-batch"] = device_checks.micro_batches
        failed = [name for name, check in checks.items() if not _passes(name, check)]
    if failed:
        raise EccError(f"this machine failed: {', '.join(failed)}")
    terminal.say("Every check passed.")


def _machine() -> str:
    installed = {each.name.replace("_", "-"): each for each in importlib.metadata.distributions()}
    versions = [f"{name} {installed[name].version}" for name in _PACKAGES if name in installed]
    return (
        f"{', '.join(versions)}\n"
        f"Python {platform.python_version()} on {platform.system()} {platform.machine()}\n"
        f"{jax.device_count()} x {jax.devices()[0].device_kind}, "
        f"on {jax.process_count()} host(s)"
    )


def _passes(name: str, check: Callable[[], str]) -> bool:
    began = time.monotonic()
    try:
        passed, detail = True, check()
    except (AssertionError, EccError, OSError, jax.errors.JaxRuntimeError) as error:
        passed, detail = False, str(error).partition("\n")[0]
    seconds = time.monotonic() - began
    terminal.say(f"{'ok' if passed else 'FAILED':7}{name}: {detail} ({seconds:.0f} s)")
    return passed


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
