"""Starting dictionaries, as [atoms, size, size]: by formula, or shipped with the package."""

import math
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from ..._numerics.patches import dct_basis
from ..._numerics.resampling import local_rate
from .dictionary_file import load_dictionary

SHIPPED_SIZE = 20
SHIPPED_PEAKS = (0.2, 2.0, 18.0)
_PEAK_BOUNDS = (0.2, 4.0)  # Table I: the highest peak for each dictionary but the last


def dct_atoms(size: int, like: Tensor) -> Tensor:
    """Return the 2-D DCT, from the constant up in frequency."""
    basis = dct_basis(size, like)
    order = sorted(range(size * size), key=lambda atom: (atom // size) ** 2 + (atom % size) ** 2)
    return (basis[:, None, :, None] * basis[None, :, None, :]).flatten(0, 1)[order]


def analytic_atoms(size: int, like: Tensor) -> Tensor:
    """Return the lowest DCT atoms and soft straight steps: 64 and 24 x 14 of them for a size of 20."""
    angles, offsets, waves = (24 if size >= 20 else 12), round(0.7 * size), min(64, 4 * size)
    steps = torch.arange(size, device=like.device, dtype=like.dtype) - (size - 1) / 2
    angle = torch.arange(angles, device=like.device, dtype=like.dtype).view(-1, 1, 1, 1) * math.pi / angles
    offset = torch.linspace(-0.4, 0.4, offsets, device=like.device, dtype=like.dtype).view(-1, 1, 1) * size
    edges = torch.tanh(2 * (angle.cos() * steps + angle.sin() * steps[:, None] - offset))
    return torch.cat([dct_atoms(size, like)[:waves], edges.flatten(0, 1)])


def shipped_path(peak: float) -> Path:
    """Return the file of the dictionary trained for `peak`."""
    return Path(__file__).with_name("dictionaries") / f"peak_{peak:g}.npz"


@cache
def _shipped() -> Tensor:
    return torch.stack([torch.from_numpy(load_dictionary(shipped_path(peak))) for peak in SHIPPED_PEAKS])


def estimate_peak(counts: Tensor, exposure: Tensor | None) -> Tensor:
    """Roughly estimate the highest mean count of each image [images, height, width].

    Smoothing lowers peaks and noise raises them; a high quantile of a wide blur balances the two.
    """
    smooth = local_rate(counts, exposure, 5.0).flatten(1)
    # Not kthvalue, which older torch refuses on CUDA when algorithms must be deterministic.
    return smooth.sort(1).values[:, math.ceil(0.95 * smooth.shape[1]) - 1]


def shipped_atoms(counts: Tensor, exposure: Tensor | None) -> Tensor:
    """Choose a dictionary for each image by its peak: [images, atoms, size, size]."""
    peak = estimate_peak(counts, exposure)
    return _shipped().to(counts)[(peak > _PEAK_BOUNDS[0]).long() + (peak > _PEAK_BOUNDS[1])]
