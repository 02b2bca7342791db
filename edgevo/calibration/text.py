"""Text files in whichever encoding an editor or a shell saved them."""

import codecs
import re
from pathlib import Path

from edgevo.errors import InputError

MAX_TEXT_BYTES = 2 << 20
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What a copy from a web page or a word processor leaves behind.
_LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": "", "\ufeff": "", "\r\n": "\n", "\r": "\n"}


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text with plain line ends and no byte-order mark."""
    path = Path(path)
    try:
        if path.stat().st_size > max_bytes:
            raise InputError(
                f"{path} is larger than the limit of {max_bytes >> 20} MiB; check that it is the right file"
            )
        with path.open("rb") as file:
            data = file.read(max_bytes)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    text = _decode(data).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; check that it is the right file, and save it as UTF-8")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text  # a code fence that was copied along


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so a wrong code page can only spoil a comment or a name.
        return data.decode("cp1252", errors="replace")
