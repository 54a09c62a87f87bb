"""Puts rhopnn's messages in the dialog's words, since the dialog has no flags."""

from __future__ import annotations

import re

_IN_THE_DIALOG = {
    "--pan": '"Guide"',
    "--pan-bands": '"Bands of the guide"',
    "--resolution": '"Pixel size"',
    "--bounds": '"Extent"',
    "--bounds-crs": '"Extent"',
    "--bands": '"Bands"',
    "--wavelengths": '"Wavelengths"',
    "--mask": '"Mask for the cube"',
    "--mask-band": '"Band of the cube\'s mask"',
    "--mask-values": '"Masked values for the cube"',
    "--pan-mask": '"Mask for the guide"',
    "--pan-mask-band": '"Band of the guide\'s mask"',
    "--pan-mask-values": '"Masked values for the guide"',
    "--mask-bits": '"Masked bits for the cube"',
    "--pan-mask-bits": '"Masked bits for the guide"',
    "--band-wavelengths": '"Wavelength of each band"',
    "--bad-bands": '"Bad bands"',
    "--max-memory": '"Most memory"',
    "--gamma": '"Bound on the spectral error"',
    "--report": '"Report"',
    "--quality": '"Quality"',
    "--uncertainty": '"Expected error"',
    "--format": '"Make a .tif cloud optimised"',
    "add --no-tune": 'untick "Tune on this scene"',
}
_FLAG = re.compile(r"add --no-tune|(?<![\w/-])--[a-z][a-z-]*")


def in_the_dialogs_words(message: str) -> str:
    """An option that only the command has is named as such."""
    message = re.sub(r"(?: and|;) run again with --resume[^;]*", "", message)
    return _FLAG.sub(lambda m: _IN_THE_DIALOG.get(m[0], f"the command line's {m[0]}"), message)
