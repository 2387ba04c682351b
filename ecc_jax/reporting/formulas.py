"""Formulas in labels, for those who ask for them. All other text stays text.

A formula travels inside its label between two marks. Those are characters that `printable` takes
out of a user's text, so nothing else is ever taken for one.
"""

import re
from collections.abc import Callable

from ecc_jax.errors import InputError

_MARK, _SPACE = "\ue000", "\ue001"
"""The second keeps a line from being broken inside a formula."""


def marked(label: str) -> str:
    """The label with each $...$ as a formula. Matplotlib must know it, so it runs no TeX macro."""
    from matplotlib.mathtext import MathTextParser  # slow to import, and only needed here

    def formula(match: re.Match[str]) -> str:
        try:
            MathTextParser("path").parse(match[0])
        except (ValueError, RecursionError):
            raise InputError(
                f"the label {label} has a formula that cannot be typeset: {match[0]}"
            ) from None
        if re.search(r"\^\^|(?<!\\)[#&]", match[1]):  # Matplotlib draws these, and TeX obeys them.
            raise InputError(f"the label {label} has ^^, # or & in a formula")
        return _MARK + match[1].replace(" ", _SPACE) + _MARK

    return re.sub(r"\$([^$]+)\$", formula, label)


def has_one(text: str) -> bool:
    """Whether some of it is a formula."""
    return _MARK in text


def rendered(text: str, of_words: Callable[[str], str] = str) -> str:
    """Each formula between dollar signs, and the rest as a format needs its words."""
    parts = text.split(_MARK)
    return "".join(
        f"${it.replace(_SPACE, ' ')}$" if at % 2 else of_words(it) for at, it in enumerate(parts)
    )
