"""The package's layers and what importing it loads."""

import ast
import subprocess
import sys
from pathlib import Path

import mne_altproj

ROOT = Path(mne_altproj.__file__).parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = "." * node.level + (node.module or "")
            yield from (f"{base}.{alias.name}" for alias in node.names)


def test_import_is_light():
    code = "import sys, mne_altproj; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "nilearn", "nibabel", "pandas"} & set(loaded)


def test_numerics_stand_alone():
    names = [name for path in ROOT.glob("_numerics/*.py") for name in imported(path)]
    assert "numpy" in names
    assert not [name for name in names if name.startswith(("mne", ".."))]


def test_only_mnes_public_api_is_imported():
    names = [name for path in ROOT.rglob("*.py") for name in imported(path)]
    assert not [name for name in names if name.startswith("mne") and "._" in name]
