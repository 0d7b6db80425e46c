"""The one way in which a file is replaced whole, or not at all. Light to import."""

import os
import shutil
from pathlib import Path


def move_into_place(scratch: Path, target: Path) -> None:
    """It keeps the permissions of the file that it replaces, and then survives a power cut."""
    flush_to_disk(scratch)
    if target.exists():
        shutil.copymode(target, scratch)
    scratch.replace(target)
    flush_to_disk(target.parent)


def flush_to_disk(path: Path) -> None:
    """Wait until what was written to this file or folder would survive a power cut."""
    if os.name == "nt":  # Windows syncs neither folders nor files opened for reading
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
