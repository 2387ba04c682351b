"""From settings to a network, with each code's H in the form that they ask for."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ecc_jax import codes, storage
from ecc_jax.codes import Code, forms, light_checks
from ecc_jax.codes.matrices import MAX_DENSE
from ecc_jax.config import soundness
from ecc_jax.config.run import Codes
from ecc_jax.config.settings import Settings
from ecc_jax.errors import InputError, check_count
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.network import Network
from ecc_jax.plugins import Own

_MOST_CODES = 64


def network_of(
    code: Codes,
    settings: Settings,
    own: Own | None = None,
    searches: bool = True,
    held_out: Sequence[Code | storage.PathLike] = (),
) -> Network:
    """The network that the settings ask for, with each H in its chosen form.

    Unless it `searches`, a form that takes a search gets a stand-in H with as many rows, which is
    enough to refuse bad settings at once.
    """
    trained, unseen = listed(code), listed(held_out) if held_out else []
    _check_apart(trained, unseen, settings)
    settings = resolved(trained[0], settings)

    def built(formed: Callable[[Code], Code]) -> Network:
        first, *others = map(formed, trained)
        config = NetworkConfig(
            first, settings, None, own or Own(), (*others,), (*map(formed, unseen),)
        )
        return soundness.checked(config)

    def stand_in(code: Code) -> Code:
        light_checks.check_size(code.m, code.n)
        rows = np.arange(max(settings.num_checks, code.n - code.k)) % (code.n - code.k)
        return code.under(code.systematic().parity_check[rows])

    if settings.parity_form in forms.SEARCHED:
        check_count("num_checks", settings.num_checks, 0, MAX_DENSE)
        network = built(stand_in)
        if not searches:
            return network
    return built(lambda code: forms.in_form(code, settings.parity_form, settings.num_checks))


def listed(given: Any) -> list[Code]:
    """One code or several, as a list. A list of rows is no list of codes, and is refused."""
    names = given if isinstance(given, list | tuple) else [given]
    if not 0 < len(names) <= _MOST_CODES:
        raise InputError(f"a list of codes needs from 1 to {_MOST_CODES} of them")
    return list(map(codes.get, names))


def _check_apart(trained: list[Code], unseen: list[Code], settings: Settings) -> None:
    if unseen and not settings.validate_every:
        raise InputError("held-out codes are only validated on, so they need a validate_every")
    every = [*trained, *unseen]
    if len({column_name(code) for code in every}) < len(every):
        raise InputError("two of the codes have the same name")
    for code, other in itertools.product(unseen, trained):
        if code.has_same_codewords(other):
            raise InputError(f"{code.name} is not held out, since it is the code {other.name}")


def resolved(code: Code, settings: Settings) -> Settings:
    """The settings, with those that depend on the code filled in, unless any code may follow."""
    settings = settings.changed(batch_size=settings.batch_size or (256 if code.n <= 64 else 128))
    if settings.embedding == "shared":
        return settings.changed(head="per_bit")
    if settings.backbone == "fecct":
        return settings
    return settings.changed(parity_form=forms.resolved(code, settings.parity_form))


def column_name(code: Code) -> str:
    """What stands for a code in a column's or a file's name."""
    return re.sub(r"\W", "_", code.name)
