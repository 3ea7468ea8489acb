"""Writes that either finish or leave the earlier file as it was."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from xfrk.errors import InputError


def _would_replace(path: Path, kept: Path) -> bool:
    """Say whether writing a resolved path would replace another, a part of it, or its holder."""
    ways = (kept.resolve(), kept.parent.resolve() / kept.name)
    holds = path.exists() and any(
        way.exists() and path.samefile(way) for one in ways for way in (one, *one.parents)
    )
    return holds or path in ways or (path.exists() and path.is_relative_to(ways[0]))


def check_destination(path: str | os.PathLike[str], kept: Iterable[str | Path] = ()) -> Path:
    """Refuse, before any work, a path that cannot be written or that would replace one `kept`."""
    path = Path(path).expanduser().resolve()
    for other in kept:
        if _would_replace(path, Path(other).expanduser()):
            raise InputError(
                f"{path} is an input or another output, or holds one ({other}). Write elsewhere."
            )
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
        try:
            yield draft
        except (OSError, RuntimeError) as error:  # The NetCDF library raises the second.
            raise OSError(
                f"{path} could not be written ({error}). Check the free space and any quota; an "
                "earlier file of that name is unchanged."
            ) from error
        if draft.is_file():
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if path.exists():
                shutil.copymode(path, draft)
        elif path.exists():  # One folder cannot replace another in a single step.
            path.rename(Path(folder) / "earlier")
        draft.replace(path)
