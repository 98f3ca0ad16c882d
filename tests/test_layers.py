import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import spda_torch

PACKAGE = Path(spda_torch.__file__).parent
LAYERS = ["_numerics", "_algorithm", "_arrays", "_files", "_cli", "_napari"]


def imported(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from resolve_name("." * node.level + (node.module or ""), package).split(".")


@pytest.mark.parametrize("depth", range(3), ids=LAYERS[:3])
def test_a_layer_imports_nothing_from_later_ones(depth):
    used = {name for path in (PACKAGE / LAYERS[depth]).rglob("*.py") for name in imported(path)}
    assert "_numerics" in used
    assert not used & {*LAYERS[depth + 1 :], "baselines", "plots"}
