"""Training on stored frames: checking them, and serving them by shuffled epochs."""

import functools
import hashlib
import weakref
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ecc_jax import channels, plugins, storage
from ecc_jax.codes import Code
from ecc_jax.config.settings import Settings
from ecc_jax.errors import InputError
from ecc_jax.methods import building
from ecc_jax.methods.batches import MOST_AUTOMORPHISMS, StoredFrames
from ecc_jax.methods.calls import StandIn
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices, isolation
from ecc_jax.training import dataset_files

_VALUES_AT_ONCE, _MOST_STEPS_A_CALL = 2**20, 128
_SAMPLE, _LEAST_SHARE_OF_FAULTY = 4096, 0.01
_OPEN: "weakref.WeakValueDictionary[Any, Dataset]" = weakref.WeakValueDictionary()
"""The runs of a grid share one copy."""


class Dataset:
    """A file's frames in memory, once each error pattern is seen to lead to a codeword."""

    def __init__(self, path: storage.PathLike, code: Code) -> None:
        found = dataset_files.read(path, code.n)
        self._signal, self._flips = found["y"], found["e"]
        self.link = {name: str(found[name]) for name in ("channel", "modulation") if name in found}
        self.has_levels, count = "ebn0_db" in found, len(self._signal)
        levels = np.ravel(found.get("ebn0_db", 0))
        if (
            len(levels) not in (1, count)
            or levels.dtype.kind not in "iuf"
            or not (abs(levels) <= 100).all()
        ):
            raise InputError(f"{path}: ebn0_db must be one number in dB, or one for each frame")
        sigma = channels.noise_sigma(0, code.rate) * 10 ** (-levels.astype(np.float32) / 20)
        self._sigma = np.broadcast_to(sigma.astype(np.float32), count)
        self._is_faulty, digest = np.zeros(count, bool), hashlib.sha256()
        for first in range(0, count, size := max(_VALUES_AT_ONCE // code.n, 1)):
            block = self._frames(rows := slice(first, first + size))
            is_sound = np.isfinite(block.signal) & (block.flips == self._flips[rows])
            failed = code.syndrome(block.signal < 0)
            for is_bad, fault in (
                (~is_sound, "has a y that is not finite, or an e that is not 0 or 1"),
                (
                    failed != code.syndrome(block.flips),
                    f"has an e that does not explain its syndrome under {code.name}",
                ),
            ):
                if is_bad.any():
                    raise InputError(f"{path}: frame {first + is_bad.any(axis=1).argmax()} {fault}")
            self._is_faulty[rows] = failed.any(axis=1)
            for part in block:
                digest.update(part.tobytes())
        self.name = f"{count:,} frames ({digest.hexdigest()[:12]})"
        """What the settings say of it, wherever the file lies."""
        self.has_faulty_frames = bool(self._is_faulty.any())
        self._orders: dict[tuple[int, bool], tuple[int, Int[np.ndarray, "frames"]]] = {}

    def settings_over(self, chosen: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """A run's settings with these frames, and with their channel unless the user named one."""
        link = (
            {}
            if "channel" in given
            else {it: self.link[it] for it in self.link.keys() - given.keys()}
        )
        of_fresh_frames = {"train_ebn0", "hardest_of"} - given.keys()
        kept = {it: chosen[it] for it in chosen if it not in of_fresh_frames}
        return kept | link | {"data": self.name}

    def of_steps(self, settings: Settings, first: int, count: int) -> StoredFrames:
        """The batches of some steps. They depend on the seed and on the steps' numbers alone."""
        size = int(self._is_faulty.sum()) if settings.skip_codewords else len(self._signal)
        batch, rows = settings.batch_size, []
        start, end = first * batch, (first + count) * batch
        for epoch in range(start // size, -(-end // size)):
            rows.append(
                self._order(settings, epoch)[max(start - epoch * size, 0) : end - epoch * size]
            )
        frames = self._frames(np.concatenate([np.zeros(0, int), *rows]))
        return StoredFrames(*(it.reshape(count, batch, *it.shape[1:]) for it in frames))

    def _order(self, settings: Settings, epoch: int) -> Int[np.ndarray, "frames"]:
        run = settings.seed, settings.skip_codewords
        if self._orders.get(run, (-1,))[0] != epoch:
            rows = np.flatnonzero(self._is_faulty | (not settings.skip_codewords)).astype(np.uint32)
            # NumPy promises to keep this generator's stream, and not that of its newer ones.
            np.random.RandomState([settings.seed, epoch % 2**32]).shuffle(rows)
            self._orders[run] = epoch, rows
        return self._orders[run][1]

    def _frames(self, rows: Any) -> Any:
        return StoredFrames(
            self._signal[rows].astype(np.float32), self._flips[rows] != 0, self._sigma[rows]
        )


def opened(path: storage.PathLike, codes: list[Code], given: Mapping[str, Any]) -> Dataset:
    """The dataset of a run, unless the user gave settings that it would leave unused."""
    if codes[1:]:
        raise InputError("data holds the frames of one code, so it cannot train several")
    # Validation on a binary channel takes its point from train_probability.
    for name in given.keys() & {
        "train_ebn0",
        *["train_probability"] * ("validate_every" not in given),
    }:
        raise InputError(f"{name} does not apply to data, whose frames have their noise already")
    file = storage.resolve(path)
    version = file.stat().st_mtime_ns if hasattr(file, "stat") and file.exists() else None
    key = str(file), version, codes[0].codeword_fingerprint, codes[0].rate
    dataset = _OPEN.get(key) or _OPEN.setdefault(key, Dataset(path, codes[0]))
    if "channel" not in given and plugins.is_reference(name := dataset.link.get("channel", "")):
        raise InputError(
            f"{path} came through the channel {name}, and code that a file names is never "
            f"imported; if you trust it, pass --channel={name}, or name another channel"
        )
    return dataset


def blank(network: Network, steps: int | None = None) -> StoredFrames:
    """Room for the batches of as many steps as one compiled call may take."""
    batch, n = network.config.settings.batch_size, network.config.code.n
    steps = steps or int(np.clip(4 * _VALUES_AT_ONCE // (batch * n), 1, _MOST_STEPS_A_CALL))
    shape = steps, batch, n
    return StoredFrames(
        np.ones(shape, np.float32), np.zeros(shape, bool), np.ones(shape[:2], np.float32)
    )


def check(network: Network, dataset: Dataset | None) -> None:
    """Refuses a loss that the frames cannot serve, and `augment` or `skip_codewords` in vain."""
    config, keys = network.config, jax.random.split(isolation.key_of(0), _SAMPLE)
    settings, code = config.settings, config.code
    if dataset:
        _check_loss(network, dataset)
        if settings.skip_codewords and not dataset.has_faulty_frames:
            raise InputError("skip_codewords would leave none of the data's frames")
    elif settings.skip_codewords:
        for each in network.on_each_code():
            clean = devices.jit(
                lambda keys, each=each: building.are_codewords(building.fresh(each.config, keys))
            )(keys)
            if np.mean(clean) > 1 - _LEAST_SHARE_OF_FAULTY:
                raise InputError(
                    "skip_codewords needs enough noise for 1% of the frames to fail a check"
                )
    if settings.augment and not (
        code.transmission.is_whole and code.automorphisms(MOST_AUTOMORPHISMS)[1:].size
    ):
        raise InputError(
            f"augment needs automorphisms, and none were found of {code.name} as it is sent"
        )


def _check_loss(network: Network, dataset: Dataset) -> None:
    config = network.config
    frames = jax.tree.map(
        lambda it: it[0], dataset.of_steps(config.settings.changed(skip_codewords=False), 0, 1)
    )

    @devices.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def losses(frames: StoredFrames, gain: Any) -> Any:
        keys = jax.random.split(isolation.key_of(0), len(frames.sigma))
        batch = building.batch_of(config, keys, None, frames._replace(sigma=gain * frames.sigma))
        return jnp.sum(building.losses(StandIn(network), batch))

    usual, noisier = np.asarray(losses(frames, np.array([1, 1.37], np.float32)))
    if np.isnan(usual):
        raise InputError(
            f"the method {config.settings.method} chooses its own noise levels, so it cannot train "
            "on data; use direct, or fresh frames"
        )
    if usual != noisier and not dataset.has_levels:
        raise InputError(
            "this network or loss reads the noise level, so the data needs an array ebn0_db"
        )
