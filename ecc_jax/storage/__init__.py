"""Files on disks and in buckets. Nothing here knows of networks, so data opens by itself."""

from ecc_jax.storage.paths import (
    LOCK_NAME,
    Location,
    PathLike,
    atomic_writer,
    files_below,
    is_remote,
    is_scratch,
    read_bytes,
    resolve,
    write_bytes,
    write_json,
)

__all__ = [
    "LOCK_NAME",
    "Location",
    "PathLike",
    "atomic_writer",
    "files_below",
    "is_remote",
    "is_scratch",
    "read_bytes",
    "resolve",
    "write_bytes",
    "write_json",
]
