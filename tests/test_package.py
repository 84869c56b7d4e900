"""The package's layers, its declared versions, and what importing it loads."""

import ast
import inspect
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from importlib.metadata import requires
from importlib.util import resolve_name
from pathlib import Path

import mne
import pytest
from packaging.requirements import Requirement

import mne_altproj

from .public import public_objects

ROOT = Path(mne_altproj.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
}
# Each may import only from those before it.
LAYERS = [
    "_numerics",
    "_units",
    "_docs",
    "_advice",
    "_files",
    "_logging",
    "_parallel",
    "_prepare",
    "_drawing",
    "_results",
    "_methods",
    "datasets",
    "simulation",
    "viz",
    "bids",
    "__init__",
    "_cli",
    "__main__",
]
# The same within two of those.
FOLDERS = {
    "_numerics": ["__init__", "common", "search", "geometry", "solver", "sensors"],
    "_methods": [
        "__init__",
        "options",
        "counting",
        "dipoles",
        "rap",
        "waveforms",
        "ica",
        "refinement",
        "bootstrap",
        "groups",
        "power",
        "indices",
        "patches",
        "clusters",
        "reading",
    ],
}


def imported(module):
    """Yield all that a module imports, even inside functions or for types only."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = "." * node.level + (node.module or "")
            base = resolve_name(base, module.rpartition(".")[0])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def own_imports(module):
    for name in imported(module):
        base = name.rpartition(".")[0]
        forms = name, f"{name}.__init__", base, f"{base}.__init__"
        yield from [form for form in forms if form in MODULES][:1]


def test_import_is_light():
    code = "import sys, mne_altproj; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "nilearn", "nibabel", "pandas"} & set(loaded)


def test_there_is_no_import_ring():
    graph = {module: set(own_imports(module)) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_layers_import_only_from_below():
    for module in MODULES:
        for other in own_imports(module):
            ours, theirs = (LAYERS.index(x.split(".")[1]) for x in (module, other))
            assert theirs <= ours, f"{module} imports {other}"


@pytest.mark.parametrize("layer", FOLDERS)
def test_folders_import_only_from_below(layer):
    order = FOLDERS[layer]
    for module in (x for x in MODULES if x.split(".")[1] == layer):
        for other in (x for x in own_imports(module) if x.split(".")[1] == layer):
            ours, theirs = (order.index(x.split(".")[2]) for x in (module, other))
            assert theirs <= ours, f"{module} imports {other}"


def is_numerics(module):
    return bool({"_numerics", "numerics"} & set(module.split(".")))


def test_numerics_import_no_mne():
    for module in filter(is_numerics, MODULES):
        assert not [x for x in imported(module) if x.split(".")[0] == "mne"], module
        assert all(map(is_numerics, own_imports(module))), module


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in MODULES.values()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert not [name for name, count in names.items() if count > 1]


def test_only_mnes_public_api_is_imported():
    names = [name for module in MODULES for name in imported(module)]
    assert not [name for name in names if name.startswith("mne.") and "._" in name]


@pytest.mark.parametrize(
    ("name", "owner"), [("_record", "_results"), ("_model", "_prepare")]
)
def test_private_state_stays_in_its_folder(name, owner):
    readers = {
        "_results" if module.endswith(".result") else module.split(".")[1]
        for module, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr == name
    }
    assert readers == {owner}


def test_public_functions_return_real_types():
    for name, function in public_objects().items():
        if inspect.isfunction(function):
            returned = str(inspect.unwrap(function).__annotations__["return"])
            assert returned != "typing.Any", name


def test_our_minimum_versions_are_ones_that_mne_allows():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    theirs = {
        x.name: x.specifier for x in map(Requirement, requires("mne")) if not x.marker
    }
    ours = map(Requirement, project["project"]["dependencies"])
    shared = {x.name: next(iter(x.specifier)).version for x in ours if x.name in theirs}
    assert "numpy" in shared
    # A later MNE may ask for more, and pip then takes that.
    if mne.__version__.startswith("1.13."):
        assert all(floor in theirs[name] for name, floor in shared.items())
