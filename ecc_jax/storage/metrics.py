"""The training log: a CSV file and TensorBoard scalars."""

import contextlib
import csv
import io
import math
import struct
import time
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ecc_jax import storage

FILE = "metrics.csv"
_FORMATS = {"step": ".0f", "learning_rate": ".5g", "seconds": ".2f"}


class Progress(NamedTuple):
    """Where a run stands: one row of the metrics file."""

    step: int
    loss: float
    """The mean since the row before."""
    learning_rate: float
    seconds: float
    """Time spent in training steps, over all resumptions."""


Row: TypeAlias = dict[str, float]
"""`Progress`'s fields, and then each part of the loss."""


class MetricsLog:
    """Rows up to a checkpoint's step, and those added since."""

    def __init__(self, workdir: storage.Location | None, step: int) -> None:
        self._workdir = workdir
        self.rows = [row for row in read(workdir) if row["step"] <= step] if workdir else []
        self._on_board = len(self.rows)

    def flush(self) -> None:
        """Rewrites the CSV, and adds an event file with the new rows."""
        assert self._workdir
        rows = list(self.rows)  # training may add more meanwhile
        names = list(dict.fromkeys([*Progress._fields, *(name for row in rows for name in row)]))
        writer = csv.DictWriter(text := io.StringIO(), names, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({name: format(row[name], _FORMATS.get(name, ".7g")) for name in row})
        storage.write_bytes(self._workdir / FILE, text.getvalue().encode())
        if fresh := rows[self._on_board :]:
            name = f"events.out.tfevents.{int(time.time())}.{int(fresh[0]['step']):010d}"
            storage.write_bytes(self._workdir / "tensorboard" / name, _events(fresh))
            self._on_board = len(rows)


def read(workdir: storage.Location) -> list[Row]:
    """The rows of a workdir's metrics file; a damaged line is no reason to stop training."""
    path, rows = workdir / FILE, []
    text = storage.read_bytes(path).decode(errors="replace") if path.exists() else ""
    for line in csv.DictReader(text.splitlines(), quoting=csv.QUOTE_NONE):
        with contextlib.suppress(ValueError, TypeError):
            row = {name: float(cell) for name, cell in line.items() if cell != ""}
            rows += [row] if row.keys() >= set(Progress._fields) else []
    return rows


def least_ber(rows: Sequence[Row]) -> tuple[int, float]:
    """The last step of the least validation BER, and that BER."""
    found = [(int(row["step"]), row["validation_ber"]) for row in rows if "validation_ber" in row]
    return min(found[::-1], key=lambda pair: pair[1], default=(0, math.inf))


def _events(rows: list[Row]) -> bytes:
    """A whole event file. SummaryWriter's thread would hang on a full disk, and is not atomic."""
    from tensorboardX.proto.event_pb2 import Event
    from tensorboardX.record_writer import masked_crc32c
    from tensorboardX.summary import scalar

    events = [Event(wall_time=time.time(), file_version="brain.Event:2")]
    events += [
        Event(wall_time=time.time(), step=int(row["step"]), summary=scalar(name, value))
        for row in rows
        for name, value in row.items()
        if name not in ("step", "seconds")
    ]
    records = []
    for payload in (event.SerializeToString() for event in events):
        for part in (struct.pack("<Q", len(payload)), payload):
            records += [part, struct.pack("<I", masked_crc32c(part))]
    return b"".join(records)
