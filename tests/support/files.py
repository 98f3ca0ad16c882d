import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import spda_torch
from spda_torch import _files as formats
from spda_torch._cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder with a space and accents in its name."""
    path = tmp_path / "données brutes"
    path.mkdir()
    monkeypatch.chdir(path)
    return path


@pytest.fixture
def counts():
    return np.random.default_rng(0).poisson(np.linspace(1, 9, 13), (11, 13)).astype(np.uint16)


@pytest.fixture
def rewrite(folder):
    """Read a file and write it under another name, as the command does around the denoiser."""

    def rewrite(source, target, dtype="float32", select=None, record=None):
        image = formats.read(folder / source, select)
        formats.write(folder / target, image.with_planes(image.planes()), record or {"seed": 7}, dtype)
        return folder / target

    return rewrite


@pytest.fixture
def spda(folder, capsys):
    """Run the command in this process."""

    def spda(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out.splitlines(), err=err.splitlines())

    return spda


@dataclasses.dataclass(frozen=True)
class FakeSettings:
    rounds: int = 5


@pytest.fixture
def calls(monkeypatch):
    """Replace the denoiser by one that adds the row index, which shows what it took for rows."""
    made = []

    def denoise_detailed(counts, preset, **options):
        made.append(SimpleNamespace(counts=counts, preset=preset, **options))
        estimate = (np.nan_to_num(counts) + np.arange(counts.shape[-2])[:, None]).astype(np.float32)
        scales = {"bin 1, patch 8": 0.25, "bin 3, patch 10": 0.75, "unused": 0.0}
        return SimpleNamespace(
            estimate=estimate, held_out_gain=0.125, scales=scales, settings=FakeSettings(), calibration=None
        )

    monkeypatch.setitem(vars(spda_torch), "denoise_detailed", denoise_detailed)
    return made
