"""The examples in the README, the manual and the notebooks run as they are written."""

import re
import tomllib
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from docs import charts, examples

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = list(filter(examples.has_examples, [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]))


def guides():
    index = (DOCS / "index.md").read_text(encoding="utf-8")
    return re.search(r":caption: Guides\n.*?\n\n(.*?)```", index, re.DOTALL)[1].split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run_in_order(page, folder):
    (pictures := folder / "figures").mkdir()
    assert "xfrk" in examples.run(page, pictures)
    if page.stem in guides():
        assert page.read_text(encoding="utf-8").splitlines()[0].endswith("?")
        assert list(pictures.iterdir())


def test_the_charts_find_their_tables(tmp_path):
    charts.draw(DOCS / "benchmarks.md", tmp_path)
    shown = re.findall(r"figures/(.*\.png)", (DOCS / "benchmarks.md").read_text(encoding="utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)


def test_the_tutorial_lists_every_extra_for_users():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = set(project["optional-dependencies"]) - {"test", "lint", "docs", "bench"}
    tutorial = (DOCS / "getting-started.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(\w+)` \|", tutorial, re.MULTILINE)) == extras


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_a_notebook_runs_and_is_saved_with_its_pictures(path, tmp_path, monkeypatch):
    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    saved = pictures()
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures() == saved > 0
