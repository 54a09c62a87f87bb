"""Text from users' files: decoding it, and keeping it harmless."""

import codecs
from collections.abc import Iterable
from itertools import groupby

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# For each byte that is not UTF-8, so that one stray byte does not spoil the rest.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def decode(data: bytes) -> str:
    """Decodes a header, config file or manifest however an editor saved it, with LF line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(data) > 1 and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    text = data.decode(encoding, errors).translate(_AS_WINDOWS_1252)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x00\x1a")


def one_line(text: object) -> str:
    """Removes line breaks and control characters, which a terminal or a header would obey."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def ranges(numbers: Iterable[int]) -> str:
    """Spells 1, 2, 3, 7 as `1-3,7`."""
    runs = groupby(enumerate(numbers), lambda item: item[1] - item[0])
    spans = ([number for _, number in run] for _, run in runs)
    return ",".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)
