"""Lines of text in whatever encoding an editor or a spreadsheet chose."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import IO

from ecc_jax.errors import InputError

_LONGEST_LINE = 2**24
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A code page's bytes arrive as lone surrogates: 0xA0 is its hard space and 0x96 its dash.
_LOOKALIKES = str.maketrans(
    "\u2212\u2013\udc96\udca0\u201c\u201d", '--- ""', "\ufeff\u200b\u200e\u200f"
)
_ERROR = r"#(?:N/[AD]|NV\b|[^\s#a-z,;]+[!?]|#+(?=[,;\t]))"
"""What a spreadsheet leaves in place of a value, such as #DIV/0!, in any language."""


def lines(stream: IO[bytes]) -> Iterator[tuple[int, str]]:
    """Numbered lines, one in memory at a time.

    No code page needs guessing: digits are the same in all, and other bytes are kept as
    surrogates, as Python does for file names.
    """
    encoding = _encoding(stream.read(4096))
    stream.seek(0)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    text = io.TextIOWrapper(stream, encoding, errors)  # type: ignore[type-var]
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
    return re.split(rf"(?<!#)(?!{_ERROR})#|(?<![\d.])%|//", line, maxsplit=1)[0].strip()


def is_failed_number(field: str) -> bool:
    """Whether a field that is no number was meant as one, rather than as a name."""
    missing = r"(?i:na|n/a|null|none|error|err:\d+|[-?]+)"
    return bool(re.fullmatch(rf"{_ERROR}|#+|{missing}|[-+]?\.?\d.*", field))


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
