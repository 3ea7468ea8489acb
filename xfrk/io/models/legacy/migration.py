"""Bringing the record of a model of format 1 or 2 up to format 3. `series.py` does the rest.

The numbers here are those that the code had when such a file was written. They never change.
"""

from typing import Any

Record = dict[str, Any]


def _field(field: Record) -> Record:
    absent = dict.fromkeys(["grid", "long", "period", "size_name", "time_name"])
    return absent | {"resolutions": {}, "renamed": {}, "has_stamps": False, "flags": []} | field


def _tiles(tiles: Record, field: Record) -> Record:
    run = [16, 0]
    sample_size = 15_000
    if field["time_name"] is not None:
        run = [32, 8] if field["grid"] else [2000, 50]
        sample_size = 5000 if field["grid"] else 500
    parts = [part and _fit(part) for part in tiles["parts"]]
    return tiles | {"run": run, "sample_size": sample_size, "failures": {}, "parts": parts}


def _fit(fit: Record) -> Record:
    # Format 1 has one variance for the map, and a bilinear mean between a grid's cells.
    of_format_1 = {"options": {"stationary": True}, "is_smooth": False, "ranges": {}}
    return (
        {"usual": None, "causes": {}, "slices": None}
        | fit
        | {"recipe": of_format_1 | fit["recipe"]}
    )


def migrated(record: Record, version: int) -> Record:
    """Return a record with all that format 3 has. What is None there follows from the data."""
    if version >= 3:
        return record
    record = _fit(record) | {"field": _field(record["field"])}
    if "tiles" in record:
        record["tiles"] = _tiles(record["tiles"], record["field"])
    return record
