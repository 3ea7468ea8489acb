"""The gallery: copies of the notebooks, and a page with a picture of each."""

import base64
import shutil

import nbformat

_PAGE = """# Gallery

Each example is a notebook that runs as it is, on the bundled samples or on data that it simulates.
They are in the folder `notebooks` of the source.

::::{{container}} gallery
{cards}
::::

```{{toctree}}
:hidden:

{names}
```
"""
_CARD = """:::{{figure}} {name}.png
:target: {name}.html
:alt: A figure from the notebook

[{title}]({name}.ipynb)
:::"""


def _largest_picture(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return base64.b64decode(
        max((one.get("data", {}).get("image/png", "") for one in outputs), key=len)
    )


def write(source, folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    paths = sorted(source.glob("*.ipynb"), key=lambda path: int(path.name.partition("-")[0]))
    cards = []
    for path in paths:
        notebook = nbformat.read(shutil.copy(path, folder), as_version=4)
        (folder / f"{path.stem}.png").write_bytes(_largest_picture(notebook))
        title = notebook.cells[0].source.splitlines()[0].removeprefix("# ")
        cards.append(_CARD.format(name=path.stem, title=title))
    names = "\n".join(path.stem for path in paths)
    page = _PAGE.format(cards="\n".join(cards), names=names)
    (folder / "index.md").write_text(page, encoding="utf-8")
