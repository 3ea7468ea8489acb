"""Running the examples of a page, for the tests and for the manual's figures."""

import contextlib
import io
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt

from xfrk.cli import main

# A comment before a block says why it cannot run. A picture after one shows its latest figure.
_PART = re.compile(
    r"(?P<excuse>-->\n)?```(?P<language>python|sh|text)\n(?P<code>.*?)```"
    r"|!\[[^]]*\]\(figures/(?P<picture>[\w-]+\.png)\)",
    re.DOTALL,
)
_NUMBER = r"(\d[\d,]*(?:\.\d+)?)"


def has_examples(page):
    return "```python" in page.read_text(encoding="utf-8")


def _check_printed(shown, printed):
    """Find a page's text in what was printed, with its numbers right to 2%."""
    parts = re.split(_NUMBER, shown)
    found = re.search(_NUMBER.join(map(re.escape, parts[::2])), printed)
    assert found, printed
    for pair in zip(found.groups(), parts[1::2], strict=True):
        actual, stated = (float(text.replace(",", "")) for text in pair)
        assert abs(actual - stated) <= 0.02 * stated, printed


def _run_commands(code):
    for line in re.findall(r"^xfrk (.*)", code.replace("\\\n", ""), re.MULTILINE):
        try:
            main(shlex.split(line))
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"this failed: xfrk {line}") from None


def run(page, folder, until_last_picture=False):
    """Run a page in the working folder, and save its pictures in another. Return its names."""
    parts = list(_PART.finditer(page.read_text(encoding="utf-8")))
    while until_last_picture and parts and not parts[-1]["picture"]:
        parts.pop()
    names, printed = {}, io.StringIO()
    for part in parts:
        with contextlib.redirect_stdout(printed):
            if part["picture"]:
                assert plt.get_fignums(), f"nothing was drawn for {part['picture']}"
                plt.savefig(Path(folder, part["picture"]), dpi=100, bbox_inches="tight")
                plt.close("all")
            elif part["language"] == "python":
                program = compile(part["code"], page.name, "exec")
                if not part["excuse"]:
                    exec(program, names)
            elif part["language"] == "text":
                _check_printed(part["code"], printed.getvalue())
            else:
                _run_commands(part["code"])
    plt.close("all")
    return names
