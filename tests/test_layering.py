import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import xfrk

ROOT = Path(xfrk.__file__).parent
# Lowest first. A folder or module may import its own line and those above it in this list.
LAYERS = [
    "version errors settings",
    "_runtime",
    "core.arrays core.geometry core.keywords core.locations core.places core",
    "core.linalg",
    "core.basis core.trend",
    "core.data core.noise",
    "core.covariance",
    "core.prediction",
    "core.estimation core.options",
    "core.series core.tiles",
    "lazy",
    "cf",
    "fitting",
    "fits",
    "operations",
    "io plot basis",
    "model",
    "accessor tutorial cli __main__",
]
HEIGHT = {f"xfrk.{name}": n for n, line in enumerate(LAYERS) for name in line.split()}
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


def height(module):
    folder = ".".join(module.split(".")[: 3 if module.startswith("xfrk.core.") else 2])
    return HEIGHT[folder] if module != "xfrk" else len(LAYERS)


def test_imports_point_down_the_layers():
    climbing = [
        (name, used)
        for name, path in MODULES.items()
        for used in imports(path) & set(MODULES)
        if height(used) > height(name)
    ]
    assert climbing == []


def test_the_numerical_core_imports_neither_xarray_nor_dask():
    core = [path for name, path in MODULES.items() if height(name) < HEIGHT["xfrk.lazy"]]
    used = {module.split(".")[0] for path in core for module in imports(path)}
    assert "numba" in used
    assert not used & {"xarray", "dask", "distributed", "pandas"}


def test_the_root_holds_only_what_users_call():
    assert len(list(ROOT.glob("*.py"))) <= 9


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
