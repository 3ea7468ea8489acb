"""The library's messages in the command's words: flags in place of Python."""

import re

from xfrk.core.keywords import OPTIONS
from xfrk.io.reading.dialect import ELSEWHERE

_FLAGS = {name: f"--{name.replace('_', '-')}" for name in OPTIONS} | {
    name: f"--{name.replace('_', '-')}"
    for name in (
        "where chunks bounds resolution max_distance folds block layout function regions label "
        "missing decimal encoding stations sheet layer standard_name period statistic"
    ).split()
}
# Tried in order, before the rule for keywords.
_PHRASES = {
    re.escape(ELSEWHERE): "",
    r'covariates=\{"NAME": FILE\}': "--covariates NAME=FILE",
    r"covariates=\{'(\w+)': FILE\}": r"--covariates \1=FILE",
    r"covariates=\{'(.*?)': FILE\}": r'--covariates "\1=FILE"',
    r"the selection (?=\w+=)": "--sel ",
    r"the selection names": "--sel names",
    r"a selection is written": "--sel takes",
    r"give it a standard_name such as \"(\w+)\"": r"pass --standard-name \1",
    r" with xfrk\.Source\(data, name\)": ", as in --source FILE,variable=NAME",
    r"mask it: ds\.where\(ds\[.*\] != (\S+)\)\.": r"pass --missing \1.",
    r"mask it: ds\.where\(\(ds\[.*": "remove those rows, or leave their positions empty.",
    r"Add it with \w+\.assign\(.*?\.\.\.\}?\)": "Add it to that file",
    r" with ds\.drop_duplicates\(.*?\)": "",
    r" model\.outliers\(\) marks them\.": "",
    r"mask invalid values with where\(\)": "mark invalid values with --missing",
    r"Mask it with where\(\) instead": "Give the whole file, and use --sel",
    r"xfrk\.EM\(max_iterations=\.\.\.\)": "--max-iterations",
    r"select a period first, fit each group of ds\.groupby\(.*?\)": "select a period with --sel",
    r"Select one '(.*?)' first": r"Select one with --sel \1=VALUE",
    r"Pass crs= to this call": "Pass --onto-crs",
    r"Pass crs= to the fit": "Pass --crs to the fit",
    r"pass max_distance\b": "pass --max-distance",
    r"\bday_first=True": "--day-first",
    r"\bday_first=False": "--month-first",
    r"\bstationary=False\b": "--no-stationary",
    r"\btime=(?=NAME)": "--time=",
}
_KEYWORD = re.compile(
    rf"(?<![-\w])(?<!--sel )({'|'.join(_FLAGS)})=(True|\([^()]*\)|\"[^\"]*\"|'[^']*'|[\w.]*\w|)"
)


def _flag(keyword: re.Match[str]) -> str:
    value = "" if keyword[2] == "True" else re.sub(r"[()\"']|(?<=,) ", "", keyword[2])
    if re.search(r"[<>*#?;&|]", value) or value in (".", ","):
        value = f'"{value}"'
    return f"{_FLAGS[keyword[1]]} {value}".rstrip()


def in_flags(message: object) -> str:
    """Return a message whose advice names flags."""
    text = str(message)
    for pattern, words in _PHRASES.items():
        text = re.sub(pattern, words, text)
    return _KEYWORD.sub(_flag, text)
