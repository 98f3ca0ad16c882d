"""`denoise` and `denoise_detailed`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypedDict, overload

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .._detector.conversion import is_dask
from .._detector.units import PHOTONS, NumberOrMap, Units
from .._tiling.device import Device
from .._tiling.engine import Job, TileFit, denoise_images
from .._tiling.images import Images
from .._tiling.layout import Layout
from .._tiling.lazy import denoise_lazily
from .._tiling.psf import Psf
from .._tiling.solvers import Learning, Preset
from .._tiling.survey import calibrated
from .._tiling.tiling import Tiling
from .intervals import check_interval, interval_around
from .result import Result, summarise

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _Keywords(TypedDict, total=False):
    """The keywords of `denoise`, for its overloads."""

    channel_axis: int | None
    joint_axis: int | None
    psf: Any
    volume_psf: Any
    mask: Any
    exposure: Any
    gain: NumberOrMap
    offset: NumberOrMap
    dictionary: Any
    device: Device
    seed: int
    progress: bool


@overload
def denoise(counts: Tensor, preset: Preset = ..., **keywords: "Unpack[_Keywords]") -> Tensor: ...
@overload
def denoise(
    counts: NDArray[Any], preset: Preset = ..., **keywords: "Unpack[_Keywords]"
) -> NDArray[np.floating[Any]]: ...
@overload
def denoise(counts: object, preset: Preset = ..., **keywords: "Unpack[_Keywords]") -> Any: ...
def denoise(
    counts: Any,
    preset: Preset = "auto",
    *,
    channel_axis: int | None = None,
    joint_axis: int | None = None,
    psf: Any = None,
    volume_psf: Any = None,
    mask: Any = None,
    exposure: Any = None,
    gain: NumberOrMap = None,
    offset: NumberOrMap = None,
    dictionary: Any = None,
    device: Device = None,
    seed: int = 0,
    progress: bool = False,
) -> Any:
    """Estimate the expected value of an image of photon counts, or of a detector's grey levels.

    Parameters
    ----------
    counts : ndarray, Tensor or Dask array, [..., height, width]
        Of any real dtype, never rescaled or changed. Leading axes are independent images. NaN and the
        masked values of a masked array are missing pixels.
    preset : str, Settings or AutoSettings
        ``"auto"``, ``"fast"``, ``"instant"``, ``"paper"``, ``"paper-binned"``, or settings of your own.
    channel_axis : int, optional
        An axis of channels, wherever it is. Each channel is denoised alone.
    joint_axis : int, optional
        An axis, wherever it is, whose planes show related scenes: time, depth, energy or colour. They are
        denoised together, and each keeps its flux. The image is the last two of the other axes.
    psf : array [rows, columns], optional
        The point spread function, in the pixels of `counts`. The result is then the scene before that blur.
        It is normalised here, and its centre is ``psf[rows // 2, columns // 2]``. A stack holds one for each
        plane of `joint_axis`, or for each channel of `channel_axis`, or is [channels, planes, rows, columns].
    volume_psf : array [slices, rows, columns], optional
        In place of `psf`, a 3-D one, which also blurs along `joint_axis`. Its slices must be as far apart as
        those of `counts`. With `channel_axis` it may be [channels, slices, rows, columns].
    mask : array of bool, optional
        True where a pixel is missing; it is filled in. Shaped as one image, or as `counts`.
    exposure : array, optional
        Relative sensitivity of each pixel, shaped as `mask`; 0 or NaN where a pixel is missing.
        The result is then per unit exposure.
    gain, offset : float or array, optional
        Photons are ``(counts - offset) / gain``. With an offset, values below it are read noise.
        Photon counts need neither. For values that are plainly not counts, what is left out is found from
        the noise, once for each channel, as `estimate_calibration` finds it.
        Either may be a map of each pixel's own value, shaped as `mask`; NaN marks a missing pixel.
        The result has those same units, so ``(result - offset) / gain`` is free of the maps' pattern.
    dictionary : array [atoms, size, size] or path, optional
        Starting atoms, from `train_dictionary`.
    device : str or torch.device, optional
        Where to compute. By default a CUDA tensor's own device, else CUDA if available, else the CPU.
        The CUDA path has not been run on a GPU.
    seed : int
        Seeds the random choice of the photons that are held out. Every image gets the same seed.
    progress : bool
        Whether to draw a bar on standard error. A Dask array leaves that to its scheduler.

    Returns
    -------
    ndarray, Tensor or Dask array
        Of the kind, shape, units and device of `counts`. It is float32, or float64 for float64 input;
        the solver works in float32 either way. No gradient passes through it.

    Warns
    -----
    DataWarning
        If the data was calibrated, contradicts `gain` and `offset`, holds a detector's flag value, or has
        pixels far below the offset, which are treated as missing;
        if an image has no observed pixel; or if a PSF
        is mended, as of a background or a peak far from its centre.

    Notes
    -----
    Large images and cubes go in overlapping tiles, so time is linear in the pixels and working memory is
    bounded. Small images are faster as one stack than one at a time.

    Examples
    --------
    >>> counts = numpy.random.default_rng(0).poisson(0.5, (64, 64))
    >>> spda_torch.denoise(counts, "fast").shape
    (64, 64)
    """
    solver = Learning.of(preset, dictionary, joint_axis is not None)
    kernels = Psf.of(psf, solver.joint, volume_psf, None if channel_axis is None else 0)
    job = Job(solver, Tiling.of(solver, kernels), device, seed, progress, psf=kernels)
    return denoise_with(job, counts, channel_axis, mask, exposure, Units(gain, offset), joint_axis)


def denoise_with(
    job: Job,
    counts: Any,
    channel_axis: int | None = None,
    mask: Any = None,
    exposure: Any = None,
    units: Units = PHOTONS,
    joint_axis: int | None = None,
) -> Any:
    """Do as `denoise` does, with any solver."""
    if is_dask(counts):
        layout = Layout(counts.shape, channel_axis, joint_axis)
        return denoise_lazily(job, counts, layout, mask, exposure, units)
    images = Images(counts, channel_axis, mask, exposure, units, joint_axis=joint_axis)
    images, found, _ = calibrated(images)
    return denoise_images(job, images, counts, warned=found.announce())


def denoise_detailed(
    counts: Any,
    preset: Preset = "auto",
    *,
    channel_axis: int | None = None,
    joint_axis: int | None = None,
    psf: Any = None,
    volume_psf: Any = None,
    mask: Any = None,
    exposure: Any = None,
    gain: NumberOrMap = None,
    offset: NumberOrMap = None,
    dictionary: Any = None,
    device: Device = None,
    seed: int = 0,
    progress: bool = False,
    history: bool = False,
    interval: float | None = None,
) -> Result:
    """Denoise as `denoise` does, and also return what was learnt.

    Parameters
    ----------
    counts, preset, channel_axis, joint_axis, psf, volume_psf, mask, exposure, gain, offset
        As for `denoise`, but `counts` may not be a Dask array.
    dictionary, device, seed, progress
        As for `denoise`.
    history : bool
        Whether to keep the groups, and the estimate of every round.
    interval : float, optional
        A probability from 0.5 to 0.99, such as 0.95. The result's `lower` and `upper` then hold each pixel's
        true value about that often. They rest on what the network expects of scenes, and do not add up over
        a region. They are refused with a PSF, a joint axis, or the paper's presets.

    Returns
    -------
    Result
        It holds a fit for every plane of every tile, so its size grows with the input.
    """
    if is_dask(counts):
        raise TypeError("denoise_detailed is not lazy: pass counts.compute(), or use denoise")
    solver = Learning.of(preset, dictionary, joint_axis is not None)
    kernels = Psf.of(psf, solver.joint, volume_psf, None if channel_axis is None else 0)
    job = Job(solver, Tiling.of(solver, kernels), device, seed, progress, history, kernels)
    if interval is not None:
        check_interval(interval, solver.settings, kernels is not None, solver.joint)
    images = Images(counts, channel_axis, mask, exposure, Units(gain, offset), joint_axis=joint_axis)
    tile_fits: list[TileFit] = []
    images, found, calibration = calibrated(images)
    estimate = denoise_images(job, images, counts, tile_fits, found.announce())
    result = summarise(estimate, solver.settings, tile_fits, images.layout, calibration, found.correlated)
    if interval is None:
        return result
    lower, upper = interval_around(estimate, job, images, float(interval))
    return replace(result, lower=lower, upper=upper)
