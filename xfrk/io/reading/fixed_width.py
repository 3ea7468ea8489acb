"""Tables whose columns are lined up with spaces, as station lists often are."""

import io
import re

import pandas as pd

# NOAA's GHCN lists have no header. Their documentation fixes these columns.
_GHCN_LINE = re.compile(r"[A-Z]{2}\w{9} [- \d]{3}\.\d{4} [- \d]{4}\.\d{4} [- \d]{4}\.\d ")
_GHCN_COLUMNS = {"id": (0, 11), "lat": (12, 20), "lon": (21, 30), "elevation": (31, 37)}
_GHCN_MISSING = "-999.9"
_RULE = re.compile(r"[-=_ ]+")


def _read(lines: list[str], columns: list[tuple[int, int | None]]) -> list[list[str]]:
    text = io.StringIO("\n".join(lines))
    table = pd.read_fwf(text, colspecs=columns, header=None, dtype=str, keep_default_na=False)
    return table.fillna("").to_numpy().tolist()


def _spans(lines: list[str]) -> list[tuple[int, int]]:
    """Return the runs of character positions at which some line is not blank."""
    used = [" "] * max(map(len, lines))
    for line in lines:
        for word in re.finditer(r"\S+", line):
            used[word.start() : word.end()] = "x" * len(word[0])
    return [word.span() for word in re.finditer("x+", "".join(used))]


def is_ghcn_list(text: str) -> bool:
    """Say whether a text begins as one of GHCN's lists of stations does."""
    return bool(_GHCN_LINE.match(text.partition("\n")[0].rstrip() + " "))


def split_fixed(text: str) -> list[tuple[int, list[str]]] | None:
    """Return the header and the rows with their line numbers; None if they do not line up."""
    numbered = [
        (number, line.rstrip())
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not _RULE.fullmatch(line)
    ]
    if len(numbered) < 3 or any("\t" in line for _, line in numbered):
        return None
    numbers, lines = (list(part) for part in zip(*numbered, strict=True))
    if all(map(is_ghcn_list, lines)):
        rows = _read(lines, [*_GHCN_COLUMNS.values(), (38, None)])
        rows = [["" if cell == _GHCN_MISSING else cell for cell in row] for row in rows]
        return [(0, [*_GHCN_COLUMNS, "name"]), *zip(numbers, rows, strict=True)]

    header = list(re.finditer(r"\S+", lines[0]))
    spans = _spans(lines[1:])
    if len(header) < 3 or len(spans) < 3 or any(word[0][-1].isdigit() for word in header):
        return None
    starts = [start for start, _ in spans]
    if len(spans) != len(header):  # A name with spaces in it, or a column that is blank.
        spans = _spans(lines)
        named = [[word for word in header if start <= word.start() < end] for start, end in spans]
        if any(len(words) > 1 for words in named) or not named[0]:
            return None
        starts = [start for (start, _), words in zip(spans, named, strict=True) if words]
    rows = _read(lines[1:], list(zip(starts, [*starts[1:], None], strict=True)))
    return [(numbers[0], [word[0] for word in header]), *zip(numbers[1:], rows, strict=True)]
