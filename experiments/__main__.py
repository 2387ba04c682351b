"""`ecc-jax NAME`: runs the command of that name."""

import importlib
import importlib.metadata
import sys

COMMANDS = {
    "check": "check a new machine, and print a report",
    "train": "train a decoder, or resume, and then sweep it",
    "dataset": "write frames and their error patterns, to train on",
    "evaluate": "measure a decoder's error rates",
    "decode": "decode a file of received frames",
    "report": "turn result files into a table and a plot",
    "table": "train and sweep a whole table of codes and decoders",
    "reproduce": "rerun the papers' experiments, with verdicts",
    "codes": "list the catalogue, or describe a code or matrix file",
    "convert": "import a PyTorch state dict",
    "export": "write a decoder that runs without this package",
}


def main() -> int:
    """Dispatches on the first argument."""
    name = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in COMMANDS:
        return int(importlib.import_module(f"experiments.{name}").main(sys.argv[2:]))
    if name == "--version":
        print(
            ", ".join(f"{each} {importlib.metadata.version(each)}" for each in ("ecc-jax", "jax"))
        )
        return 0
    if name in ("--help", "-h", "help"):
        print("usage: ecc-jax COMMAND [--help] [flags]\n       ecc-jax --version\n")
        print("\n".join(f"  {command:11}{summary}" for command, summary in COMMANDS.items()))
        return 0
    print(f"error: unknown command {name!r}; choose from {', '.join(COMMANDS)}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
