"""Printing. On a pod, only process 0 shows anything."""

import sys

from ecc_jax.runtime import processes


def say(text: str) -> None:
    """Prints a line of plain text."""
    if processes.is_leader():
        encoding = sys.stdout.encoding or "utf-8"
        print(text.rstrip("\n").encode(encoding, "replace").decode(encoding), flush=True)
