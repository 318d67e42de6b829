"""Paths as users give them, and files that appear there whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

from pgkinn_ufl.errors import DataError


def as_path(path: Any, suffixes: Collection[str] | None = None) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not Path(path).name:
        got = repr(path) if isinstance(path, str) else f"a {type(path).__name__}"
        raise DataError(f"Expected the path of a file, but got {got}.")
    result = Path(os.path.expanduser(path))
    if suffixes is not None and result.suffix.lower() not in suffixes:
        raise DataError(f"Expected a file ending in {', '.join(suffixes)}, but got {result}.")
    return result


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `path` once it is complete. Folders are made."""
    target = Path(os.path.realpath(path))  # so that a link keeps pointing at the result
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
