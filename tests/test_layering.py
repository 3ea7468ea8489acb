import ast
import dataclasses
import graphlib
import importlib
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
    "core.series core.stations core.tiles",
    "lazy",
    "cf",
    "fitting",
    "fits",
    "operations",
    "io plot basis",
    "model",
    "combining",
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


def test_operations_are_verbs_that_the_accessor_or_a_model_calls():
    callers = [
        "xfrk",
        "xfrk.accessor",
        "xfrk.model",
        *(name for name in MODULES if "xfrk.plot" in name),
    ]
    called = {used for name in callers for used in imports(MODULES[name])}
    assert {name for name in MODULES if name.startswith("xfrk.operations.")} - called == set()


def test_only_the_series_and_its_file_know_the_models_of_anomalies():
    methods = ("persistent", "patterns", "joint", "chain", "fields", "sites")
    private = tuple(f"xfrk.core.series.anomalies.{name}" for name in methods)
    outsiders = {
        name
        for name, path in MODULES.items()
        if any(used.startswith(private) for used in imports(path))
        and not name.startswith(("xfrk.core.series", "xfrk.io.models"))
    }
    assert outsiders == set()


def test_only_the_model_file_knows_what_old_files_need():
    users = {
        name
        for name, path in MODULES.items()
        if any(used.startswith("xfrk.io.models.legacy") for used in imports(path))
    }
    assert users
    assert all(name.startswith("xfrk.io.models") for name in users)


def test_the_records_of_the_core_are_frozen():
    modules = [importlib.import_module(name) for name in MODULES if name.startswith("xfrk.core.")]
    records = {
        one
        for module in modules
        for one in vars(module).values()
        if isinstance(one, type) and dataclasses.is_dataclass(one)
    }
    assert len(records) > 50
    assert [one for one in records if not one.__dataclass_params__.frozen] == []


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
