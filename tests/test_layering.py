import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import xfrk

ROOT = Path(xfrk.__file__).parent
# Whatever is not named here belongs to the numerical core.
LABELLED = {
    "__init__", "__main__", "accessor", "cf", "cli", "description", "files", "knots", "lazy",
    "model", "operations", "plot", "scoring", "selection", "storage", "tutorial", "validation",
}  # fmt: skip
MODULES = {
    ".".join(("xfrk", *p.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__"): p
    for p in ROOT.rglob("*.py")
}


def imports(path):
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            parts = {f"{node.module}.{alias.name}" for alias in node.names}
            found |= {part if part in MODULES else node.module for part in parts}
    return found


def is_labelled(module):
    return module.split(".")[0] in ("xarray", "dask", "distributed", "pandas") or (
        module in MODULES and [*module.split("."), "__init__"][1] in LABELLED
    )


def test_the_numerical_core_imports_neither_xarray_nor_dask():
    core = {name: path for name, path in MODULES.items() if not is_labelled(name)}
    assert "xfrk.linalg.cholesky" in core
    assert [
        (name, used) for name, path in core.items() for used in imports(path) if is_labelled(used)
    ] == []


def test_no_imports_form_a_cycle():
    graph = {name: imports(path) & set(MODULES) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_importing_the_package_loads_nothing_heavy():
    code = (
        "import sys, xarray; before = set(sys.modules); import xfrk; "
        "print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names == {"xfrk"}
