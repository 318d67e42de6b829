"""The text of mesh files, whichever editor saved them last."""

import codecs
from pathlib import Path

from pgkinn_ufl.errors import MeshError
from pgkinn_ufl.io.byte_order import marked_encoding


def read_bytes(path: Path) -> bytes:
    """The file's bytes; text with a byte-order mark comes as plain UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise MeshError(f"Cannot read {path}: {error.strerror}.") from error
    if (encoding := marked_encoding(data)) and encoding != "utf-8":
        return data.decode(encoding, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(text: bytes) -> str:
    """UTF-8, or else the Western code page. Only the spelling of names depends on the choice."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")
