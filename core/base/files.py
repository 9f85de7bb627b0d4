"""Writes text files, and explains why a file cannot be written. None of this needs GDAL."""

from __future__ import annotations

import errno
import os
import secrets
from pathlib import Path

from .messages import ChangeMapError, tr


def write_text(path: str, text: str) -> None:
    """Write a UTF-8 text file, and raise a `ChangeMapError` if that fails."""
    try:
        with open(path, "w", encoding="utf-8", errors="replace", newline="") as file:
            file.write(text)
    except OSError as error:
        raise unwritable_error(path, error) from None


def replace_text(target: Path, text: str) -> None:
    """Replace a text file in one step. A `Transaction` takes two, and a kill between them would leave no file."""
    staged = target.with_name(f".{target.stem}-{secrets.token_hex(4)}.part")
    try:
        staged.write_text(text, "utf-8")
        flush_to_disk(staged)
        staged.replace(target)
    except OSError as error:
        raise unwritable_error(str(target), error) from None
    finally:
        staged.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    """Wait until a file is stored, because a network drive may only then report that it is full."""
    with path.open("r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # Some drives do not support fsync.
                raise


def unwritable_error(target: str, error: OSError) -> ChangeMapError:
    """Return the error for an output that the operating system refused to write."""
    text = tr(
        "The output '{0}' cannot be written ({1}). Choose a folder that exists, is writable and has free space; if the "
        "file is open in QGIS or another program, close it or choose another name."
    )
    return ChangeMapError(text.format(target, error.strerror), "output-not-writable")
