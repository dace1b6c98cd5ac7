"""Replacing a file so that a kill or a power cut leaves the old one or the new, whole."""

import contextlib
import glob
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO


def write_atomically(path: Path, write: Callable[[BinaryIO], None]) -> None:
    for stale in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 32}.tmp"):
        with contextlib.suppress(OSError):
            stale.unlink()
    while not _write_and_rename(path, write):
        pass
    # The rename lasts only once the folder is on disk. Windows and some mounts cannot be asked.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _write_and_rename(path: Path, write: Callable[[BinaryIO], None]) -> bool:
    """False if another writer of this path took the draft for a stale one."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        try:
            os.replace(draft, path)
        except FileNotFoundError:
            if draft.exists():
                raise
            return False
        return True
    finally:
        draft.unlink(missing_ok=True)
