import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_bare_and_runs_to_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.setenv("SPDA_NOTEBOOK_SIZE", "48")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    for cell in code_cells(notebook):
        pictures = [output for output in cell.outputs if "image/png" in output.get("data", {})]
        assert bool(pictures) == ("plots." in cell.source)
        assert not any("DataWarning" in output.get("text", "") for output in cell.outputs)


def test_without_the_package_the_first_cell_installs_the_source_or_asks_for_one(monkeypatch):
    (install,) = {code_cells(nbformat.read(path, as_version=4))[0].source for path in NOTEBOOKS}
    commands = []
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.append(command))
    with pytest.raises(RuntimeError, match="set SOURCE"):
        exec(install, {})
    exec(install.replace('SOURCE = ""', 'SOURCE = "spda.whl"'), {})
    assert commands == [[sys.executable, "-m", "pip", "install", "--quiet", "spda.whl", "matplotlib"]]
