"""The charts of the page on accuracy and speed. They are drawn from that page's own tables."""

import re

import matplotlib.pyplot as plt
import numpy as np


def _columns(text, *headings):
    """Return the first column of the table that has some headings, and the numbers under those."""
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        header, _, *rows = (
            [cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()
        )
        if set(headings) <= set(header):
            cells = [[row[header.index(heading)] for row in rows] for heading in headings]
            names = [re.sub(r"[`*]", "", row[0]) for row in rows]
            return names, *(np.array([_number(cell) for cell in column]) for column in cells)
    raise LookupError(f"no table has the headings {headings}")


def _number(cell):
    found = re.match(r"[\d,.]+", cell)
    return float(found[0].replace(",", "")) if found else np.nan


def _bars(names, series, label, title):
    _, ax = plt.subplots(figsize=(9, 1.2 + 0.2 * len(names) * (1 + len(series)) / 1.3))
    height = 0.8 / len(series)
    for number, (name, values) in enumerate(series.items()):
        bars = ax.barh(np.arange(len(names)) + number * height, values, height, label=name)
        labels = ["" if np.isnan(one) else f"{round(one, 2):g}" for one in values]
        ax.bar_label(bars, labels, padding=3)
    ax.set_yticks(np.arange(len(names)) + 0.4 - height / 2, names)
    ax.set(xlabel=label, title=title)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    if len(series) > 1:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _cloud_gaps(text):
    names, _, rmse = _columns(text, "Interval score", "RMSE")
    _bars(names, {"": rmse}, "RMSE [K]", "One cloudy scene of land temperature")


def _series(text):
    names, ours, alone, svd = _columns(text, "`time=True`", "Without `time`", "Iterated SVD")
    shares = {"xfrk, time=True": ours / alone, "Iterated SVD": svd / alone}
    _bars(names, shares, "error, over that of kriging each time by itself", "Gaps in series")


def _speed(text):
    _, points, ratios = _columns(text, "Points", "Faster than GPBoost by")
    names = [f"{count:,.0f} points" for count in points]
    _bars(names, {"": ratios}, "GPBoost's time over xfrk's", "Fitting and predicting")


def draw(page, folder):
    charts = {"chart-gaps": _cloud_gaps, "chart-series": _series, "chart-speed": _speed}
    for name, chart in charts.items():
        chart(page.read_text(encoding="utf-8"))
        plt.savefig(folder / f"{name}.png", dpi=100, bbox_inches="tight")
        plt.close()
