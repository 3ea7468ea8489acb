"""The sheets of an Excel workbook, as the text that a faithful export would hold."""

import csv
import datetime
import io
import re
import warnings
from pathlib import Path
from typing import Any

from xfrk.errors import InputError, require_extra

MARK = "xl/workbook.xml"
"""The file by which a zip archive is known to be a workbook."""


def _number(value: float, shown_as: str, decimal: str) -> str:
    if float(value).is_integer():
        # A format such as 00000 is how a workbook keeps the leading zeros of an id.
        return str(int(value)).zfill(len(shown_as) if re.fullmatch("0+", shown_as) else 0)
    text = repr(float(value))
    if re.search(r"\.\d{3}$", text):  # A fourth decimal shows that the mark does not group digits.
        text += "0"
    return text.replace(".", decimal)


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, int | float):
        return _number(value, cell.number_format, decimal)
    if isinstance(value, datetime.datetime):
        is_date = value.time() == datetime.time() and "h" not in cell.number_format.lower()
        return value.date().isoformat() if is_date else value.isoformat(" ")
    return "" if value is None else " ".join(str(value).splitlines())


def _as_text(sheet: Any, decimal: str) -> str:
    rows = [[_text(cell, decimal) for cell in row] for row in sheet.iter_rows(min_row=1, min_col=1)]
    for merged in sheet.merged_cells.ranges:
        if merged.min_col == merged.max_col:  # One label for several rows.
            column = merged.min_col - 1
            for row in rows[merged.min_row : merged.max_row]:
                row[column] = rows[merged.min_row - 1][column]
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(rows)
    return text.getvalue()


def _load(path: Path, has_results: bool) -> Any:
    openpyxl = require_extra("openpyxl", "excel", "A workbook")
    try:
        # It warns of the styles and charts that it leaves out.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            return openpyxl.load_workbook(file, data_only=has_results, keep_links=False)
    except Exception as error:  # Those of zip files, of XML, and its own.
        raise InputError(f"{path} is a truncated or damaged workbook ({error}).") from None


def _with_results(path: Path, workbook: Any) -> Any:
    """Return a workbook with the saved result of each formula, which is never evaluated here."""
    formulas = [
        (sheet.title, cell.coordinate)
        for sheet in workbook.worksheets
        for row in sheet.iter_rows()
        for cell in row
        if cell.data_type == "f"
    ]
    if not formulas:
        return workbook
    results = _load(path, has_results=True)
    for title, place in formulas:
        cell = results[title][place]
        if cell.value is None and cell.data_type == "n":
            cell.value = "(a formula without a saved result)"
    return results


def sheets_of(path: Path, decimal: str | None) -> dict[str, str]:
    """Return the sheets that hold anything, by name, as text with tabs between the cells."""
    workbook = _with_results(path, _load(path, has_results=False))
    texts = {sheet.title: _as_text(sheet, decimal or ".") for sheet in workbook.worksheets}
    return {title: text for title, text in texts.items() if text.strip()}
