"""The training log: a CSV file and TensorBoard scalars."""

import struct
import time
from typing import NamedTuple

from etils import epath

from ecc_jax import storage

FILE = "metrics.csv"


class Progress(NamedTuple):
    """Where a run stands: one row of the metrics file."""

    step: int
    loss: float
    """The mean since the row before."""
    learning_rate: float
    seconds: float
    """Time spent in training steps, over all resumptions."""


class MetricsLog:
    """Rows up to a checkpoint's step, and those added since."""

    def __init__(self, workdir: epath.Path, step: int) -> None:
        self._workdir = workdir
        self.rows = [row for row in read(workdir) if row.step <= step]
        self._on_board = len(self.rows)

    def flush(self) -> None:
        """Rewrites the CSV, and adds an event file with the new rows."""
        lines = [",".join(Progress._fields)]
        lines += [
            f"{row.step},{row.loss:.7g},{row.learning_rate:.5g},{row.seconds:.2f}"
            for row in self.rows
        ]
        storage.write_bytes(self._workdir / FILE, "\n".join([*lines, ""]).encode())
        if fresh := self.rows[self._on_board :]:
            name = f"events.out.tfevents.{int(time.time())}.{fresh[0].step:010d}"
            storage.write_bytes(self._workdir / "tensorboard" / name, _events(fresh))
            self._on_board = len(self.rows)


def read(workdir: epath.Path) -> list[Progress]:
    """The rows of a workdir's metrics file; a damaged line is no reason to stop training."""
    path, rows = workdir / FILE, []
    for line in path.read_bytes().splitlines()[1:] if path.exists() else ():
        try:
            step, loss, rate, seconds = line.split(b",")
            rows.append(Progress(int(step), float(loss), float(rate), float(seconds)))
        except ValueError:
            continue
    return rows


def _events(rows: list[Progress]) -> bytes:
    """A whole event file. SummaryWriter's thread would hang on a full disk, and is not atomic."""
    from tensorboardX.proto.event_pb2 import Event
    from tensorboardX.record_writer import masked_crc32c
    from tensorboardX.summary import scalar

    events = [Event(wall_time=time.time(), file_version="brain.Event:2")]
    events += [
        Event(wall_time=time.time(), step=row.step, summary=scalar(name, getattr(row, name)))
        for row in rows
        for name in ("loss", "learning_rate")
    ]
    records = []
    for payload in (event.SerializeToString() for event in events):
        for part in (struct.pack("<Q", len(payload)), payload):
            records += [part, struct.pack("<I", masked_crc32c(part))]
    return b"".join(records)
