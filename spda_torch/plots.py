"""Pictures of images, of where an estimate misfits, and of what SPDA learnt. They need the ``plots`` extra.

Each function returns a Matplotlib figure. Those that take a `result` want it from `denoise_detailed`, for
one image of one tile at one scale: the ``"paper"`` presets, or any `Settings`.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray
from skimage.metrics import peak_signal_noise_ratio
from skimage.util import montage

from ._algorithm.results import ScaleFit
from ._algorithm.settings import Settings
from ._algorithm.spda.dictionary_file import check_atoms
from ._arrays.result import Result
from ._arrays.significance import STRONGEST, colours, residual_significance, strongest_in_blocks
from ._detector.conversion import as_array
from ._detector.photons import to_photons
from ._detector.units import NumberOrMap, Units
from ._extras import require
from ._tiling.images import Images
from ._tiling.survey import calibrated
from ._tiling.tiles import cover

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["atoms", "cardinality", "groups", "images", "psnr_by_round", "significance"]

_GROUPS, _PATCHES = 5, 6  # shown by `groups`
_ATOMS_IN_A_ROW = 12
_MOST_DECADES = 5  # of a log stretch, unless `black` asks for more
_MAP_SIDE = 400  # pixels of a significance map that the figure can show at Matplotlib's default resolution


def images(
    panels: Mapping[str, Any],
    *,
    white: float | None = None,
    black: float | None = None,
    stretch: Literal["linear", "log"] = "linear",
) -> "Figure":
    """Draw images side by side, on one grey scale, with missing pixels in blue.

    Parameters
    ----------
    panels : mapping of title to array or Tensor [height, width]
    white : float, optional
        The value drawn as white. By default, the highest of the last image.
    black : float, optional
        The value drawn as black, as all below it are. By default zero or, on a log stretch, half the first
        percentile of the last image's positive values, but at most five decades below `white`.
    stretch : {"linear", "log"}
        A log stretch shows faint and bright parts at once.
    """
    planes = {title: _plane(image, f"panel {title!r}") for title, image in panels.items()}
    if not planes:
        raise ValueError("panels is empty: pass {title: image, ...}")
    if stretch not in ("linear", "log"):
        raise ValueError(f"stretch must be 'linear' or 'log', not {stretch!r}")
    last, log = [*planes.values()][-1], stretch == "log"
    white = _white(last) if white is None else white
    if black is None:
        black = _log_black(last, white) if log else 0
    if black > white or (log and black <= 0):
        raise ValueError(f"black is {black:g}: it must be below white, {white:g}{', and positive' * log}")
    figure = _figure(3.2 * len(planes) + 0.8, 3.5)
    row = figure.subplots(1, len(planes), squeeze=False)[0]
    for axes, (title, plane) in zip(row, planes.items(), strict=True):
        # Matplotlib would draw a pixel without a logarithm as a missing one.
        drawn = _show(axes, np.maximum(plane, black) if log else plane, black, white, stretch)
        axes.set_title(title, parse_math=False)
        axes.set_axis_off()
    figure.colorbar(drawn, ax=figure.axes, shrink=0.8, extend="max")
    return figure


def significance(
    counts: Any,
    estimate: Any,
    *,
    mask: Any = None,
    exposure: Any = None,
    gain: NumberOrMap = None,
    offset: NumberOrMap = None,
) -> "Figure":
    """Map where the counts contradict an estimate: red where it missed light, blue where it made some up.

    Parameters
    ----------
    counts, estimate : array or Tensor [height, width]
        What went into `denoise`, or any other method, and what came out.
    mask, exposure, gain, offset
        As they were for `denoise`. Missing pixels are grey. Grey levels are calibrated as they were there.

    Notes
    -----
    Around each pixel, squares of 1 to 63 pixels a side compare the photons counted with the Poisson law of
    those expected. The most significant is drawn, in Gaussian sigmas, after allowing for the number of
    squares. Colour begins at 3 sigma, which chance gives to at most 3 pixels in 1000, and is full at 6.
    White means that these counts cannot tell the estimate from the truth, and not that it is the truth.
    """
    counts = _plane(counts, "counts")
    estimate = np.ma.filled(_plane(estimate, "estimate", counts.shape), np.nan)
    (whole,) = cover(counts.shape, max(counts.shape))
    images, _, _ = calibrated(Images(counts, None, mask, exposure, Units(gain, offset)))
    tile = to_photons(images.read(whole))
    photons = np.where(tile.exposure > 0, tile.counts - tile.pedestal * tile.exposure, np.nan)
    expected = (estimate - tile.offset) / tile.gain * tile.exposure * tile.scale
    return _draw_sigmas(residual_significance(photons, expected))


def groups(result: Result, counts: Any) -> "Figure":
    """Show where a few groups lie, from flat to contrasty, and some noisy patches of each.

    Parameters
    ----------
    result : Result
        Made with ``history=True``.
    counts : array or Tensor [height, width]
        The image that was denoised.
    """
    run, settings = _run(result, history=True)
    estimate = _plane(result.estimate, "the estimate")
    counts, labels = _plane(counts, "counts", estimate.shape), np.asarray(run.groups)
    side, step = settings.patch_size * settings.binning, settings.stride * settings.binning
    corners = [step * np.argwhere(labels == label) for label in np.unique(labels)]

    def patch(image: NDArray[Any], corner: NDArray[Any]) -> NDArray[Any]:
        return image[corner[0] : corner[0] + side, corner[1] : corner[1] + side]

    corners.sort(key=lambda group: patch(estimate, group[0]).std())
    figure = _figure(10, 4.4)
    left, right = figure.subfigures(1, 2, width_ratios=[5, 6])
    overview, cells = left.subplots(), right.subplots(_GROUPS, _PATCHES, subplot_kw={"visible": False})
    _show(overview, estimate, 0, _white(estimate))
    overview.set_axis_off()
    left.suptitle("centres of the patches")
    right.suptitle("their counts, a group to a row")
    for row, group in enumerate(_spread(corners, _GROUPS)):
        overview.scatter(*(group.T[::-1] + (side - 1) / 2), s=8, color=f"C{row}")
        for axes, corner in zip(cells[row], _spread(list(group), _PATCHES), strict=False):
            _show(axes, patch(counts, corner), 0, _white(estimate))
            axes.set(visible=True, xticks=[], yticks=[])
            axes.spines[:].set(color=f"C{row}", linewidth=3)
    return figure


def atoms(source: Any, *, count: int = 60) -> "Figure":
    """Draw the atoms of a dictionary, each scaled to its own extreme, with zero as mid-grey.

    Parameters
    ----------
    source : Result, or array [atoms, size, size]
    count : int
        The most atoms to draw, spread evenly over the dictionary.
    """
    if count < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    dictionary = check_atoms(_run(source)[0].dictionary if isinstance(source, Result) else source)
    shown = np.stack([atom / (np.abs(atom).max() or 1) for atom in _spread(list(dictionary), count)])
    columns = min(len(shown), _ATOMS_IN_A_ROW)
    rows = -(-len(shown) // columns)
    axes = _figure(max(3, 0.8 * columns), 0.8 * rows + 0.4).subplots()
    sheet = montage(shown, fill=np.nan, grid_shape=(rows, columns), padding_width=1)
    _show(axes, sheet, -1, 1)
    axes.set_title(f"{len(shown)} of {len(dictionary)} atoms")
    axes.set_axis_off()
    return axes.figure


def cardinality(result: Result) -> "Figure":
    """Map the number of atoms, besides the constant, that the patch at each place used.

    Parameters
    ----------
    result : Result
    """
    used = _run(result)[0].cardinality.numpy()
    low, high = int(used.min()), int(used.max())
    axes = _figure(5, 4).subplots()
    palette = _pyplot().get_cmap("viridis", high - low + 1)
    drawn = axes.imshow(used, cmap=palette, vmin=low - 0.5, vmax=high + 0.5, interpolation="nearest")
    axes.figure.colorbar(drawn, ticks=range(low, high + 1), label="atoms in a patch")
    axes.set_axis_off()
    return axes.figure


def psnr_by_round(result: Result, clean: Any) -> "Figure":
    """Plot the PSNR after each pass's first coding (round 0) and after each round of learning.

    Parameters
    ----------
    result : Result
        Made with ``history=True``.
    clean : array or Tensor [height, width]
        The true image, in photons. Its highest value is the peak of the PSNR.
    """
    run, settings = _run(result, history=True)
    clean = _plane(clean, "clean", tuple(run.history[0].shape))
    estimates = (estimate.double().numpy() for estimate in run.history)
    scores = [peak_signal_noise_ratio(clean, estimate, data_range=_white(clean)) for estimate in estimates]
    axes = _figure(5.5, 3.5).subplots()
    for number, values in enumerate(np.reshape(scores, (settings.passes, -1)), 1):
        axes.plot(values, "o-", label=f"pass {number}")
    axes.set(xlabel="round", ylabel="PSNR (dB)")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    return axes.figure


def _draw_sigmas(sigmas: NDArray[np.float64]) -> "Figure":
    block = math.ceil(max(sigmas.shape) / _MAP_SIDE)
    shown = strongest_in_blocks(sigmas, block)
    levels = np.linspace(-STRONGEST, STRONGEST, 255)
    palette = require("matplotlib.colors", "plots", "plotting").ListedColormap(colours(levels))
    axes = _figure(6.2, 5).subplots()
    drawn = axes.imshow(
        shown,
        cmap=palette.with_extremes(bad=colours(np.array([np.nan]))[0]),
        vmin=-STRONGEST,
        vmax=STRONGEST,
        interpolation="nearest",
        extent=(-0.5, block * shown.shape[1] - 0.5, block * shown.shape[0] - 0.5, -0.5),
    )
    axes.set_title("missed (red), made up (blue)")
    axes.figure.colorbar(drawn, extend="both", label="significance of counts less estimate (sigma)")
    return axes.figure


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plots", "plotting")


def _figure(width: float, height: float) -> Any:
    return _pyplot().figure(figsize=(width, height), layout="constrained")


def _show(axes: Any, image: NDArray[Any], black: float, white: float, stretch: str = "linear") -> Any:
    greys = _pyplot().get_cmap("gray").with_extremes(bad="steelblue")
    # Smoothing would hide the noise.
    return axes.imshow(image, cmap=greys, norm=stretch, vmin=black, vmax=white, interpolation="nearest")


def _plane(image: Any, name: str, shape: tuple[int, ...] | None = None) -> NDArray[np.float64]:
    array = as_array(image, name)
    if array.ndim != 2 or shape not in (None, array.shape):
        raise ValueError(
            f"{name} has shape {array.shape}: pass one image of shape {shape or '[height, width]'}"
        )
    return array.astype(np.float64)


def _white(image: NDArray[np.float64]) -> float:
    return float(np.max(np.ma.masked_invalid(image).filled(0), initial=0)) or 1.0


def _log_black(image: NDArray[np.float64], white: float) -> float:
    """Go a little below the faint values, so that a single photon is not as black as none."""
    values = np.ma.masked_invalid(image).compressed()
    faint = float(np.percentile(values[values > 0], 1)) if (values > 0).any() else white
    return max(min(faint, white) / 2, white / 10**_MOST_DECADES)


def _spread(items: list[Any], count: int) -> list[Any]:
    """Take at most `count` items, evenly from the first to the last."""
    return [items[round(place)] for place in np.linspace(0, len(items) - 1, min(count, len(items)))]


def _run(result: Result, history: bool = False) -> tuple[ScaleFit, Settings]:
    if not isinstance(result, Result):
        raise TypeError(f"result must come from denoise_detailed, not be a {type(result).__name__}")
    if not isinstance(result.settings, Settings):
        raise ValueError("this result mixes several scales: denoise with a 'paper' preset, or a Settings")
    if len(result.fits) != 1:
        raise ValueError(f"this result has {len(result.fits)} images or tiles: denoise one small image")
    (run,) = result.fits[0].runs.values()
    if history and not run.history:
        raise ValueError("this result has no history: call denoise_detailed with history=True")
    return run, result.settings
