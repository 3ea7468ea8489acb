"""Make the manual's figures and its gallery: python -m docs.pictures"""

import contextlib
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from docs import charts, examples, gallery

HERE = Path(__file__).resolve().parent
FIGURES = HERE / "figures"


def _draw(page):
    """Run a page, unless its figures are newer than it and than the package."""
    stamp = FIGURES / f".{page.stem}"
    changed = max(path.stat().st_mtime for path in [page, *HERE.parent.glob("xfrk/**/*.py")])
    if stamp.exists() and stamp.stat().st_mtime > changed:
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        examples.run(page, FIGURES, until_last_picture=True)
    stamp.touch()


def main():
    FIGURES.mkdir(exist_ok=True)
    pages = [page for page in sorted(HERE.glob("*.md")) if examples.has_examples(page)]
    workers = min(os.cpu_count() or 1, 4)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_draw, pages))
    charts.draw(HERE / "benchmarks.md", FIGURES)
    gallery.write(HERE.parent / "notebooks", HERE / "notebooks")


if __name__ == "__main__":
    main()
