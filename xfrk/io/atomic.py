"""Writes that either finish or leave the earlier file as it was."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xfrk.errors import InputError


def check_destination(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot be written, before any work is done."""
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist. Create it, or write elsewhere.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the folder {path.parent} cannot be written. Write elsewhere.")
    is_store = any((path / mark).exists() for mark in ("zarr.json", ".zgroup"))
    if path.exists() and not path.is_file() and not (is_store and path.suffix == ".zarr"):
        raise InputError(f"{path} is a folder or a device. Name a file to write.")
    return path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, and move the result onto `path` once the block has succeeded."""
    path = check_destination(path)
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
        draft = Path(folder) / path.name
        yield draft
        if draft.is_file():
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if path.exists():
                shutil.copymode(path, draft)
        elif path.exists():  # One folder cannot replace another in a single step.
            path.rename(Path(folder) / "earlier")
        draft.replace(path)
