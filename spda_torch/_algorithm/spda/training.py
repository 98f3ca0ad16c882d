"""Offline training of a starting dictionary."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from skimage.draw import polygon
from torch import Tensor

from ..settings import Settings
from .atoms import SHIPPED_PEAKS, SHIPPED_SIZE, analytic_atoms, shipped_path
from .dictionary_file import save_dictionary
from .scale import Options, run_scale

# Nothing is pruned, so that the dictionary keeps its width for images unlike the training ones.
_TRAINING = Settings(
    rounds=2, passes=1, iterations=2, bootstrap=False, prune=False, atom_blur=0.3, search_size=8192
)


def train(photons: Tensor, exposure: Tensor | None, patch_size: int, options: Options) -> Tensor:
    """Learn one dictionary [atoms, size, size] from all of `photons` [images, height, width]."""
    settings, start = replace(_TRAINING, patch_size=patch_size), analytic_atoms(patch_size, photons)
    run = run_scale(photons[:, None], exposure, settings, start, replace(options, shared=True))
    return run.fits[0].dictionary


def triangles(side: int = 256, count: int = 60, seed: int = 0) -> NDArray[np.float32]:
    """Draw a piecewise-constant image of random triangles, with a peak of 1."""
    random, fine = np.random.default_rng(seed), 2 * side
    image = np.full((fine, fine), 0.4)
    for size in np.geomspace(0.6, 0.1, count):
        corners = fine * (random.random((2, 1)) + size * random.uniform(-1, 1, (2, 3)))
        image[polygon(corners[0], corners[1], image.shape)] = random.uniform(0.05, 1)
    image = image.reshape(side, 2, side, 2).mean((1, 3))
    return (image / image.max()).astype(np.float32)


def rebuild_shipped() -> None:
    """Train the dictionaries that ship with the package, and write them into it."""
    for peak in SHIPPED_PEAKS:
        atoms = train(peak * torch.from_numpy(triangles())[None], None, SHIPPED_SIZE, Options())
        save_dictionary(shipped_path(peak), atoms.half())  # rounded, which halves the compressed size
