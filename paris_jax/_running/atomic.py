"""Replacing a file so that a kill or a power cut leaves the old one or the new, whole."""

import contextlib
import functools
import glob
import os
import stat
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO


def write_atomically(path: Path, write: Callable[[BinaryIO], None]) -> None:
    """Through any symbolic link. The file keeps its permissions."""
    path = Path(os.path.realpath(path))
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
    is_made = False
    try:
        old = path.stat() if path.exists() else None
        # The draft is private from the start, until it is known who may read the file.
        with open(
            draft, "xb", opener=functools.partial(os.open, mode=0o600 if old else 0o666)
        ) as file:
            is_made = True
            if old:
                _inherit(draft, old)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
        return True
    except FileNotFoundError:
        if not is_made or draft.exists():
            raise
        return False
    finally:
        draft.unlink(missing_ok=True)


def _inherit(draft: Path, old: os.stat_result) -> None:
    """If its group cannot be kept, the new group gets no rights."""
    mode = stat.S_IMODE(old.st_mode)
    for owners in (-1, old.st_gid), (old.st_uid, -1):
        with contextlib.suppress(OSError, AttributeError):  # Windows has no owners
            os.chown(draft, *owners)
    draft.chmod(mode if draft.stat().st_gid == old.st_gid else mode & ~stat.S_IRWXG)
