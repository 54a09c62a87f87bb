"""Decodes text from users' files, however an editor saved it."""

import codecs
import os
import re

from rhopnn_runtime.errors import InputError, warn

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
# Western text has its accents among plain letters. Other scripts show as runs of odd characters.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|(?<![A-Za-z])[^\x00-\x7f]{2}(?![A-Za-z])|\ufffd|[\u0192\u201a\u2020\u2021]"
)
_OTHER_LATIN = ("windows-1250", "windows-1254", "windows-1257", "iso-8859-2", "iso-8859-9")


def decode(data: bytes, name: object = None) -> str:
    """Decodes a header, config file or manifest however an editor saved it, with LF line ends.

    If the code page has to be guessed, a warning says so, provided that the file has a `name`.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(data) > 1 and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding, "strict" if encoding == "utf-8-sig" else "replace")
    except UnicodeDecodeError:
        text = _decode_legacy(data, name)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x00\x1a")


def _decode_legacy(data: bytes, name: object) -> str:
    if wanted := os.environ.get("RHOPNN_ENCODING"):
        try:
            return data.decode(wanted, "replace")
        except LookupError:
            raise InputError(
                f"RHOPNN_ENCODING: {wanted!r} is not an encoding; name one such as cp1251"
            ) from None
    western = data.decode("utf-8-sig", "surrogateescape").translate(_AS_WINDOWS_1252)
    foreign = _NOT_WESTERN.search(western)
    if name is None or not (foreign or len(re.findall(r"[^\x00-\x7f]", western)) > 5):
        return western
    import chardet  # slow to import

    guess = chardet.detect(b"\n".join(line for line in data.splitlines() if not line.isascii()))
    encoding = (guess["encoding"] or "cp1252").lower()
    if not foreign and encoding not in _OTHER_LATIN:
        return western
    warn(
        f"{name} is not UTF-8, and was read as {encoding}; if its names look wrong, save it as "
        "UTF-8, or set RHOPNN_ENCODING to its code page"
    )
    return data.decode(encoding, "replace")
