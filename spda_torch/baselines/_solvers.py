"""Denoisers of one image at one scale, and the binning that they share with SPDA."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._algorithm.options import Options
from .._algorithm.results import Fit
from .._algorithm.settings import Settings
from .._algorithm.spda.atoms import SHIPPED_SIZE, shipped_atoms
from .._algorithm.spda.frames import Frame
from .._algorithm.spda.scale import run_scale
from .._detector.conversion import Plane
from .._extras import require
from .._numerics.resampling import scale_to_flux
from ._anscombe import anscombe, inverse_anscombe
from ._gaussian import Gaussian
from ._missing import denoise_around
from ._nlpca import PATCH_SIZE

GaussianDenoiser = Callable[[NDArray[np.float64]], Any]

_STRONG_NOISE = 40 / 255  # of the range: above it, the original BM3D changed its profile
_BM3D_MARGIN, _BM3D_RANGE = 0.15, 0.7  # where, within 0 to 1, the values are put


@dataclass(frozen=True)
class Binned:
    """Bins each image, calls ``denoiser(counts [1, height, width], seed)``, and interpolates back."""

    denoiser: Callable[[Tensor, int], Tensor]
    binning: int
    phases: int = 1

    def __call__(
        self, photons: Tensor, exposure: Tensor | None, options: Options
    ) -> tuple[Tensor, list[Fit]]:
        """`exposure` only marks missing pixels here: the baselines take no exposure map."""
        if exposure is None:
            return torch.stack([self._whole(image, options.seed) for image in photons]), []
        pairs = zip(photons, exposure == 0, strict=True)
        return torch.stack([self._with_holes(image, missing, options.seed) for image, missing in pairs]), []

    def _whole(self, counts: Tensor, seed: int) -> Tensor:
        frame = Frame((counts.shape[0], counts.shape[1]), self.binning, PATCH_SIZE, 1, self.phases)
        estimates = [self.denoiser(phase[None], seed) for phase in frame.shrink(counts[None, None])]
        return frame.enlarge(torch.cat(estimates))[0].mean(0) / self.binning**2

    def _with_holes(self, counts: Tensor, missing: Tensor, seed: int) -> Tensor:
        def denoiser(completed: Plane) -> Plane:
            return self._whole(torch.from_numpy(completed).to(counts), seed).numpy(force=True)

        values, holes = counts.double().numpy(force=True), missing.numpy(force=True)
        estimate = denoise_around(denoiser, values, holes, seed)
        return torch.from_numpy(estimate).to(counts)


def stabilised(counts: Tensor, seed: int, denoiser: GaussianDenoiser) -> Tensor:
    """Denoise `counts` [1, height, width] between the Anscombe transform and its inverse."""
    noisy = anscombe(counts[0].numpy(force=True))
    denoised = denoiser(noisy)
    if np.shape(denoised) != noisy.shape:
        raise ValueError(
            f"the denoiser must return its input's shape, {noisy.shape}, not {np.shape(denoised)}"
        )
    return torch.from_numpy(inverse_anscombe(np.asarray(denoised)))[None].to(counts)


def bm3d(noisy: NDArray[np.float64], classic: bool = False) -> Any:
    """Remove Gaussian noise of unit variance with BM3D, which is tuned for values from 0 to 1.

    `classic` turns off what the package has added for correlated noise, and takes its profile for
    strong noise where the original did.
    """
    package = require("bm3d", "benchmark", "BM3D")
    # With a margin: were empty pixels at zero, the mean of a faint block would be thresholded away.
    span = max(np.ptp(noisy), 1.0) / _BM3D_RANGE
    low = noisy.min() - _BM3D_MARGIN * span
    profile = package.BM3DProfile()
    if classic:
        profile.lambda_thr3d = 2.7
        if 1 / span > _STRONG_NOISE:
            profile = package.BM3DProfileVN()
            profile.tau_match = 25000
        profile.nf, profile.gamma, profile.mu2 = 0, 0, 1.0
    return package.bm3d((noisy - low) / span, 1 / span, profile) * span + low


def gaussian_spda(counts: Tensor, seed: int, settings: Settings) -> Tensor:
    """Run Ans+G on `counts` [1, height, width], from the dictionary that SPDA would start from."""
    atoms = shipped_atoms(counts, None)[0] if settings.patch_size == SHIPPED_SIZE else None
    settings = replace(settings, binning=1, phases=1)  # bins are summed before the transform

    def denoiser(noisy: NDArray[np.float64]) -> Any:
        values = torch.from_numpy(noisy)[None].to(counts)
        estimate = run_scale(values[:, None], None, settings, atoms, Options(seed), Gaussian()).estimates[0]
        return scale_to_flux(estimate, values, None)[0].numpy(force=True)

    return stabilised(counts, seed, denoiser)
