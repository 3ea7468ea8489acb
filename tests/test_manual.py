"""The examples in the README, the manual and the notebooks run as they are written."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

from xfrk.cli import main

ROOT = Path(__file__).parents[1]
# A comment before a block says why it cannot run.
BLOCK = re.compile(r"(-->\n)?```(python|sh|text)\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]


FIGURE = r"(\d[\d,]*(?:\.\d+)?)"


def assert_printed(shown, printed):
    """Find a page's text in what was printed, with its figures right to 2%."""
    parts = re.split(FIGURE, shown)
    found = re.search(FIGURE.join(map(re.escape, parts[::2])), printed)
    assert found, printed
    numbers = [
        [float(text.replace(",", "")) for text in each] for each in (found.groups(), parts[1::2])
    ]
    assert numbers[0] == pytest.approx(numbers[1], rel=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for excuse, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            program = compile(code, page.name, "exec")
            if not excuse:
                exec(program, names)
        elif language == "text":
            assert_printed(code, capsys.readouterr().out)
        else:
            for line in re.findall(r"^xfrk (.*)", code, re.MULTILINE):
                with pytest.raises(SystemExit) as stop:
                    main(shlex.split(line))
                assert not stop.value.code, line
    plt.close("all")
    assert "xfrk" in names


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
