"""Runs the benchmarks, and prints their tables as Markdown. Keep the machine otherwise idle.

usage: python -m benchmarks [sweeps] [training] [classical] [links] [long] [edges] [memory]
                            [stratified] [store] [release] [near_ml] [tpu] [fixed_point]
                            [retransmissions] [graphs] [fine_tuning] [validation] [tpu_sweeps]
                            [datasets] [dataset_costs]
       python -m benchmarks gpu --output=FOLDER
       python -m benchmarks gpu_row --preset=NAME --code=NAME --minutes=M --output=FOLDER
"""

import importlib
import sys
from collections.abc import Iterable

import jax

from ecc_jax.errors import InputError, check_choice
from ecc_jax.runtime import devices
from experiments.support.command import Flags, command

# Imported on demand, since only some need torch or Sionna.
_SUITES = {
    "sweeps": ("networks", "sweeps"),
    "training": ("networks", "training"),
    "classical": ("against_sionna", "decoders"),
    "release": ("against_release", "speeds"),
    "near_ml": ("near_ml", "accuracy_and_speed"),
    "links": ("links", "links"),
    "long": ("scaling", "long_codes"),
    "edges": ("scaling", "edges"),
    "memory": ("scaling", "memory"),
    "stratified": ("rare_errors", "gains"),
    "store": ("slow_store", "latency"),
    "graphs": ("graphs", "searched"),
    "fine_tuning": ("fine_tuning", "on_impulses"),
    "validation": ("fine_tuning", "validating"),
    "datasets": ("datasets", "accuracy"),
    "dataset_costs": ("datasets", "costs"),
    "fixed_point": ("receivers", "fixed_point"),
    "retransmissions": ("receivers", "retransmissions"),
    "tpu": ("tpu", "estimates"),
    "tpu_sweeps": ("tpu", "sweeps"),
}


def run(_: Flags, *names: str) -> None:
    """Prints each row as soon as it is measured."""
    for name in names:
        check_choice("benchmark", name, _SUITES)
    devices.use_all_cores()
    jax.config.update("jax_enable_compilation_cache", False)  # compile times are reported
    for name in names or _SUITES:
        module, function = _SUITES[name]
        try:
            suite = getattr(importlib.import_module(f"benchmarks.{module}"), function)
        except ModuleNotFoundError as error:
            raise InputError(f"{name} needs {error.name}; install the benchmarks extra") from None
        print(f"\n{suite.__doc__}\n")
        try:
            _print_table(suite())
        except InputError as error:
            if names:
                raise
            print(f"Skipped: {error}.")


def _print_table(rows: Iterable[list[str]]) -> None:
    for index, cells in enumerate(rows):
        print("| " + " | ".join(cells) + " |", flush=True)
        if index == 0:
            print("|---" * len(cells) + "|")


if __name__ == "__main__":
    if sys.argv[1:2] in (["gpu"], ["gpu_row"]):
        sys.exit(importlib.import_module(f"benchmarks.{sys.argv[1]}").main(sys.argv[2:]))
    sys.exit(command(__doc__, lambda _: None, run, takes_arguments=True)())
