"""The variants of SPDA in the paper's Table III, and its other starting dictionary."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._algorithm.presets import PRESETS
from .._algorithm.settings import Settings
from .._algorithm.spda.atoms import dct_atoms

_PLAIN_CODING = {"passes": 1, "cardinality": 2, "significance": None}
SETUPS: dict[str, dict[str, Any]] = {
    "I": {**_PLAIN_CODING, "rounds": 0},
    # The second round codes again, by the bootstrap rule alone.
    "II": {**_PLAIN_CODING, "rounds": 2, "first_iterations": 0, "iterations": 0},
    "III": {"rounds": 20, "passes": 2, "first_iterations": 1, "iterations": 1},
    "IV": {"passes": 1},
    "V": {},
}
_FAINT_PEAK = 0.2  # photons, up to which Setup III runs one long pass
_DCT_FLOOR = 0.02  # of an atom's root mean square


def setup(name: str, binned: bool, peak: float | None = None) -> Settings:
    """Return one of the `SETUPS`, as changes to the paper's preset."""
    preset = PRESETS["paper-binned" if binned else "paper"]
    assert isinstance(preset, Settings)
    if name == "III" and not binned:
        if peak is None:
            raise ValueError("without binning, Setup III depends on the clean image's peak: pass peak")
        if peak <= _FAINT_PEAK:
            return replace(preset, **{**SETUPS[name], "rounds": 120, "passes": 1})
    return replace(preset, **SETUPS[name])


def log_dct_atoms(size: int) -> Tensor:
    """Return the logarithm of the absolute DCT [atoms, size, size], floored since the DCT has zeros."""
    return dct_atoms(size, torch.empty(0, device="cpu")).abs().clamp_min(_DCT_FLOOR / size).log()
