"""The text of mesh files, whichever editor saved them last."""

import codecs
from pathlib import Path

from pgkinn_ufl.errors import MeshError

_MARKS = (  # UTF-32 first: its little-endian mark starts like that of UTF-16
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The file's bytes; text with a byte-order mark comes as plain UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise MeshError(f"Cannot read {path}: {error.strerror}.") from error
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return data.decode(encoding, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(text: bytes) -> str:
    """UTF-8, or else the Western code page. Only the spelling of names depends on the choice."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")
