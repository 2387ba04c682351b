"""How many cores this process may really use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def usable(root: Path = Path("/")) -> int:
    """Those that it may run on, or fewer under a container's CPU quota.

    Devices wait for each other at every step, so more of them than the quota is ruinous.
    """
    affinity = getattr(os, "sched_getaffinity", None)
    visible = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, math.floor(min([visible, *_quotas(root)])))


def _quotas(root: Path) -> Iterator[float]:
    """In cores, for our control group and those above it, under cgroup v2 and v1."""
    groups = {PurePosixPath("/")}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups |= {PurePosixPath(path), *PurePosixPath(path).parents}
    layouts = ("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    for group in groups:
        for mount, names in layouts:
            folder = root / "sys/fs/cgroup" / mount / str(group).lstrip("/")
            # No quota reads as "max", or as -1.
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(
                    int, " ".join((folder / name).read_text() for name in names).split()
                )
                yield from [quota / period] * (quota > 0)
