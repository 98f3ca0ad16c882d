"""Each layer imports only from those before it, and no folder grows too large."""

import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import spda_torch

PACKAGE = Path(spda_torch.__file__).parent
LAYERS = [
    "_numerics",
    "_algorithm",
    "_detector",
    "_labels",
    "_tiling",
    "_arrays",
    "_files",
    "_cli",
    "_napari",
]
ALGORITHM = [
    "settings",
    "results",
    "presets",
    "options",
    "outcome",
    "legacy",
    "wiener_step",
    "scene",
    "sources",
]
ALGORITHM += ["selection", "network", "dark", "spda", "auto", "psf", "pipeline", "joint"]
MOST_FILES = 16


def imported(path):
    """Yield the full name of all that the module at `path` imports."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_from_later_ones(layer):
    names = {name for path in (PACKAGE / layer).rglob("*.py") for name in imported(path)}
    used = {name.split(".")[1] for name in names if name.startswith("spda_torch.")}
    assert layer in used  # so its imports were found
    assert not used & {*LAYERS[LAYERS.index(layer) + 1 :], "baselines", "plots"}


@pytest.mark.parametrize("part", sorted(p.stem for p in (PACKAGE / "_algorithm").glob("[!_]*")))
def test_a_part_of_the_algorithm_imports_nothing_from_later_ones(part):
    home = PACKAGE / "_algorithm" / part
    paths = list(home.rglob("*.py")) or [home.with_suffix(".py")]
    names = {name for path in paths for name in imported(path) if name.startswith("spda_torch._algorithm.")}
    assert {name.split(".")[2] for name in names} <= set(ALGORITHM[: ALGORITHM.index(part) + 1])


@pytest.mark.parametrize("root", [PACKAGE, Path(__file__).parent], ids=["source", "tests"])
def test_no_folder_holds_too_many_files(root):
    files = Counter(path.parent for path in root.rglob("*.py"))
    assert not {folder: count for folder, count in files.items() if count > MOST_FILES}
