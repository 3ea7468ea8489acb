"""Files inside gzip, bzip2, xz and zip archives."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from xfrk._runtime.limits import check_memory
from xfrk.errors import InputError

ZIP_MARK = b"PK\x03\x04"
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# What comes with a download, and holds no data of its own.
_PAPERWORK = re.compile(
    r"(readme|licen[cs]e|citation|metadaten|metadata|provenance).*|.*\.(pdf|html?|xml|md|docx?|png"
    r"|jpe?g|prj|tfw|blw|hdr|stx|ovr|idx|md5|sha256|qml|sld|lyr)",
    re.IGNORECASE,
)


def _opener(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(16)
    return next((one for mark, one in _OPENERS.items() if re.match(mark, start)), None)


def is_compressed(path: Path) -> bool:
    """Say whether a file is one compressed stream."""
    return _opener(path) is not None


@contextmanager
def _whole(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(
            f"{path} cannot be unpacked; it may be truncated or damaged ({error})."
        ) from None


@contextmanager
def _stream(path: Path) -> Iterator[IO[bytes]]:
    opener = _opener(path)
    if opener is None:
        with path.open("rb") as file:
            yield file
    else:
        with _whole(path), opener(path, "rb") as file:
            yield file


def read_bytes(path: Path, most: int = -1) -> bytes:
    """Return a file's bytes, or its first ones, unpacked if it is compressed."""
    with _stream(path) as file:
        return file.read(most)


def members(path: Path) -> list[PurePosixPath]:
    """Return the files in a zip archive."""
    with _whole(path), zipfile.ZipFile(path) as archive:
        names = [PurePosixPath(one.filename) for one in archive.infolist() if not one.is_dir()]
    return [name for name in names if "__MACOSX" not in name.parts]


def _unzip(path: Path, folder: Path) -> None:
    with _whole(path), zipfile.ZipFile(path) as archive:
        size = sum(one.file_size for one in archive.infolist())
        check_memory(size, f"the contents of {path}", "Unpack it, and name the files in it.")
        archive.extractall(folder)


@contextmanager
def unpacked(path: Path) -> Iterator[list[Path]]:
    """Yield the data files of an archive, in a folder that lasts as long as the block."""
    with tempfile.TemporaryDirectory(prefix="xfrk-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        if is_compressed(path):
            with _stream(path) as packed, (folder / path.stem).open("wb") as plain:
                shutil.copyfileobj(packed, plain)
            if (projection := path.with_name(f"{Path(path.stem).stem}.prj")).is_file():
                shutil.copy(projection, folder)
        else:
            _unzip(path, folder)
        files = [one for one in sorted(folder.rglob("*")) if one.is_file()]
        files = [one for one in files if one.name[0] != "." and not _PAPERWORK.fullmatch(one.name)]
        if not files:
            raise InputError(f"{path} holds no file of data. Check that it is the right one.")
        try:
            yield files
        except InputError as error:
            raise InputError(str(error).replace(name, str(path))) from None
