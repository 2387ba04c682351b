"""All that fixes a network: the code, the settings and the user's own parts."""

import dataclasses
from typing import Any

from ecc_jax import channels
from ecc_jax.channels.channel import Channel
from ecc_jax.codes import Code
from ecc_jax.errors import InputError
from ecc_jax.plugins import Own, Part, is_reference


@dataclasses.dataclass(frozen=True)
class NetworkConfig:
    """It is hashable, so that equal networks compile once."""

    code: Code
    settings: Any
    """A `Settings`, which is made from the parts' fields and so lies above them."""
    packed_mask: bytes | None = None
    """An imported ECCT checkpoint's own attention mask, as `np.packbits` leaves it."""
    own: Own = Own()
    """The user's objects behind the settings that say `module:name`."""
    others: tuple[Code, ...] = ()
    """The further codes that it trains on, if no weight depends on the code."""
    held_out: tuple[Code, ...] = dataclasses.field(default=(), compare=False)
    """Those that it is only validated on."""

    @property
    def codes(self) -> tuple[Code, ...]:
        """All that it trains on."""
        return self.code, *self.others

    def part(self, kind: str) -> Part | None:
        """The user's own backbone, method or channel; None for a built-in one."""
        name = getattr(self.settings, kind)
        if is_reference(name) and getattr(self.own, kind) is None:
            raise InputError(
                f"this model has a {kind} of its own, {name}, and code that a file names is never "
                f"imported; if you trust it, pass it again, as in --{kind}={name} or {kind}=..."
            )
        return getattr(self.own, kind)

    @property
    def channel(self) -> Channel:
        """The channel of the training data."""
        return channels.get(self.part("channel") or self.settings.channel, self.settings.modulation)

    @property
    def extended(self) -> "NetworkConfig":
        """What the backbone is built from. To it, hidden bits are bits whose signal is 0."""
        code = self.code.extended
        return self if code is self.code else dataclasses.replace(self, code=code)

    def offered(self) -> dict[str, Any]:
        """What a backbone or a method may have a field for."""
        others = {"code": self.code, "packed_mask": self.packed_mask, "network_config": self}
        return self.settings.keywords() | others
