"""Running a system by its name."""

from functools import partial
from typing import Any

from .._algorithm.pipeline import TILE_OVERLAP, tile_side
from .._arrays.api import denoise, denoise_with
from .._detector.conversion import check_number
from .._tiling.device import Device
from .._tiling.engine import Job
from .._tiling.tiling import Tiling
from ._nlpca import nlpca
from ._setups import SETUPS, log_dct_atoms, setup
from ._solvers import Binned, GaussianDenoiser, bm3d, gaussian_spda, stabilised

NAMES = (*SETUPS, "log-DCT", "Ans+G", "BM3D", "BM3D-classic", "NLPCA", "NLSPCA")
"""The systems that `run` knows."""

_BINNING = 3
_TILING = Tiling(side=512, overlap=TILE_OVERLAP)  # NLPCA holds all of a tile's patches: 0.4 GB


def run(
    name: str,
    counts: Any,
    *,
    binned: bool = False,
    peak: float | None = None,
    device: Device = None,
    seed: int = 0,
) -> Any:
    """Denoise with one of the systems that the paper compares.

    Parameters
    ----------
    name : str
        One of `NAMES`. ``"I"`` to ``"V"`` are the setups of the paper's Table III, and ``"V"`` is SPDA.
        ``"BM3D"`` and ``"BM3D-classic"`` need the ``benchmark`` extra.
    counts : ndarray or Tensor [..., height, width]
        Photon counts. Leading axes are independent images. NaN and masked values are missing pixels,
        which are filled in.
    binned : bool
        Whether to sum blocks of 3x3 pixels first, and interpolate the result.
    peak : float, optional
        The highest value of the clean image. Only Setup III without binning needs it.
    device : str or torch.device, optional
        As for `spda_torch.denoise`. The CUDA path has not been run on a GPU.
    seed : int
        Seeds the random start of NLPCA and NLSPCA, and the counts that stand in for missing pixels.

    Returns
    -------
    ndarray or Tensor
        The expected counts, as from `spda_torch.denoise`.
    """
    if name not in NAMES:
        raise ValueError(f"unknown baseline {name!r}: choose from {', '.join(NAMES)}")
    binning = _binning(binned)
    peak = None if peak is None else check_number(peak, "peak", positive=True)
    settings = setup(name if name in SETUPS else "V", binned, peak)
    if name in SETUPS or name == "log-DCT":
        atoms = None if name in SETUPS else log_dct_atoms(settings.patch_size)
        return denoise(counts, settings, gain=1, offset=0, dictionary=atoms, device=device, seed=seed)
    if name == "Ans+G":
        solver = Binned(partial(gaussian_spda, settings=settings), settings.binning, settings.phases)
        tiling = Tiling(tile_side(settings), TILE_OVERLAP)
    elif name.startswith("BM3D"):
        denoiser = partial(bm3d, classic=name == "BM3D-classic")
        solver, tiling = Binned(partial(stabilised, denoiser=denoiser), binning), _TILING
    else:
        solver, tiling = Binned(partial(nlpca, sparse=name == "NLSPCA"), binning), _TILING
    return denoise_with(Job(solver, tiling, device=device, seed=seed), counts)


def with_anscombe(denoiser: GaussianDenoiser, counts: Any, *, binned: bool = False) -> Any:
    """Denoise with any Gaussian denoiser, between the Anscombe transform and its exact unbiased inverse.

    Parameters
    ----------
    denoiser : callable
        Takes a float64 array [height, width] whose noise has unit variance, and returns one like it.
    counts, binned
        As for `run`.

    Returns
    -------
    ndarray or Tensor
        The expected counts.
    """
    if not callable(denoiser):
        raise TypeError(f"denoiser must be a function of one image, not {type(denoiser).__name__}")
    solver = Binned(partial(stabilised, denoiser=denoiser), _binning(binned))
    return denoise_with(Job(solver, _TILING, device="cpu"), counts)


def _binning(binned: bool) -> int:
    if not isinstance(binned, bool):
        raise TypeError(f"binned must be True or False, not {binned!r}")
    return _BINNING if binned else 1
