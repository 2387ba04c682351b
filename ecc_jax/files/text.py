"""Lines of text in whatever encoding an editor or a spreadsheet chose."""

import io
import re
import unicodedata
from collections.abc import Iterator
from typing import IO

import charset_normalizer

from ecc_jax.errors import InputError

_LONGEST_LINE, _SAMPLE = 2**24, 2**20
# Left to choose among all encodings, the library takes a typographic minus for Cyrillic, and rows
# of 1 and . for Chinese in UTF-16. Digits are the same in every code page.
_NARROW, _WIDE = (
    ["utf_8", "cp1252", "latin_1"],
    ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"],
)
_LOOKALIKES = str.maketrans("\u2212\u2013\u201c\u201d", '--""', "\ufeff\u200b\u200e\u200f")
_ERROR = r"#(?:N/[AD]|NV\b|[^\s#a-z,;]+[!?]|#+(?=[,;\t]))"
"""What a spreadsheet leaves in place of a value, such as #DIV/0!, in any language."""


def lines(stream: IO[bytes]) -> Iterator[tuple[int, str]]:
    """Numbered lines, one in memory at a time."""
    sample = stream.read(_SAMPLE)
    encodings = _WIDE if b"\0" in sample else _NARROW
    found = charset_normalizer.from_bytes(sample, cp_isolation=encodings, threshold=1).best()
    if found is None:
        raise InputError("the file holds binary data, not text")
    stream.seek(0)
    text = io.TextIOWrapper(stream, found.encoding, "replace")  # type: ignore[type-var]
    try:
        for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise InputError(f"line {number} is longer than {_LONGEST_LINE:,} characters")
            if "\0" in line:
                raise InputError(f"line {number} holds binary data, not text")
            yield number, line.strip("\ufeff\x1a\n")
    finally:
        if not stream.closed:
            text.detach()


def typed(line: str) -> str:
    """The line with typographic characters made plain."""
    return line if line.isascii() else unicodedata.normalize("NFKC", line.translate(_LOOKALIKES))


def plain(line: str) -> str:
    """A line of data, `typed` and without its comment."""
    line = typed(line)
    return re.split(rf"(?<!#)(?!{_ERROR})#|(?<![\d.])%|//|^```", line, maxsplit=1)[0].strip()


def is_failed_number(field: str) -> bool:
    """Whether a field that is no number was meant as one, rather than as a name."""
    missing = r"(?i:na|n/a|null|none|error|err:\d+|[-?]+)"
    return bool(re.fullmatch(rf"{_ERROR}|#+|{missing}|[-+]?\.?\d.*", field))
