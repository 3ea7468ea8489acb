"""Writes that either finish or leave the earlier file as it was."""

import ctypes
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from xfrk.errors import InputError
from xfrk.io.damage import reading_inputs

# AT_FDCWD; and RENAME_EXCHANGE on Linux, which is RENAME_SWAP on macOS.
_HERE, _EXCHANGE = -100, 2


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
    if path.exists() and not path.is_file() and not (is_store and path.suffix.lower() == ".zarr"):
        raise InputError(f"{path} is a folder or a device. Name a file to write.")
    return path


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can; say whether it did."""
    if sys.platform not in ("linux", "darwin"):
        return False
    library = ctypes.CDLL(None)
    names = os.fsencode(first), os.fsencode(second)
    if hasattr(library, "renameat2"):
        return not library.renameat2(_HERE, names[0], _HERE, names[1], _EXCHANGE)
    return hasattr(library, "renamex_np") and not library.renamex_np(*names, _EXCHANGE)


def _draft_prefix(path: Path) -> str:
    return f".{path.name}.xfrk-draft-"


def drafts_of(path: Path) -> list[Path]:
    """Return the folders of a path's drafts, other than any that holds the only earlier version."""
    pattern = re.compile(re.escape(_draft_prefix(path)) + r"\w{8}")
    folders = [one for one in path.parent.iterdir() if pattern.fullmatch(one.name) and one.is_dir()]
    return [folder for folder in folders if not (folder / "earlier").exists()]


def move_into_place(draft: Path, path: Path, sidecars: Iterable[str] = ()) -> None:
    """Replace a file or a folder, and the files that belong beside it."""
    earlier = draft.parent / "earlier"
    if draft.is_file():
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if path.exists():
            shutil.copymode(path, draft)
    elif path.exists():
        if _exchange(draft, path):
            return
        path.rename(earlier)
    try:
        draft.replace(path)
    except BaseException:
        if earlier.exists() and not path.exists():
            earlier.rename(path)
        raise
    for name in sidecars:
        if draft.with_name(name).exists():
            draft.with_name(name).replace(path.with_name(name))
        else:
            path.with_name(name).unlink(missing_ok=True)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield the path of a draft, in a passing folder beside a resolved `path`."""
    with tempfile.TemporaryDirectory(None, _draft_prefix(path), path.parent, True) as folder:
        try:
            with reading_inputs():
                yield Path(folder) / path.name
        except (OSError, RuntimeError) as error:  # The NetCDF library raises the second.
            raise OSError(
                f"{path} could not be written ({error}). Check the free space and any quota, and "
                "that no program has it open; an earlier file of that name is unchanged."
            ) from error


@contextmanager
def replacing(path: str | os.PathLike[str], sidecars: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a path to write to, and move the result onto `path` once the block has succeeded.

    `sidecars` names the files beside it that describe it. The old ones go, and any new ones come.
    """
    path = check_destination(path)
    with drafting(path) as draft:
        yield draft
        move_into_place(draft, path, sidecars)
