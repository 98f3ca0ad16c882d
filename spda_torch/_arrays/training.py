"""`train_dictionary`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._algorithm.options import Options
from .._algorithm.settings import Settings
from .._algorithm.spda.dictionary_file import check_atoms
from .._algorithm.spda.training import train
from .._detector.conversion import as_array, check_number
from .._detector.units import Units
from .._tiling.device import Device, choose_device
from .._tiling.engine import learn_from
from .._tiling.images import Images
from .._tiling.progress import progress_bar
from .._tiling.samples import sample
from .._tiling.survey import survey
from .._tiling.tiles import cover

_CROP_SIDE = 128  # small, so that the sample is drawn from many places
_READING_SIDE = 1024  # of the tiles in which an image's brightest pixel is sought


def train_dictionary(
    images: Iterable[Any],
    *,
    peak: float | None = None,
    patch_size: int = 20,
    device: Device = None,
    progress: bool = False,
) -> NDArray[np.float32]:
    """Learn starting atoms from images like those to be denoised.

    Parameters
    ----------
    images : sequence of 2-D arrays or tensors
        Of any sizes, each at least a patch. NaN and masked values are left out.
    peak : float, optional
        If given, the images are clean, and each is scaled so that its maximum is this many photons.
        Otherwise they are photon counts, used as they are.
    patch_size : int
        Side of an atom, from 2 to 64.
    device, progress
        As for `denoise`.

    Returns
    -------
    ndarray [atoms, patch_size, patch_size]
        For `denoise`'s `dictionary`, or `save_dictionary`.

    Notes
    -----
    At most 262,144 pixels are used, in crops drawn from all the images with a fixed seed. That bounds
    time and memory.
    """
    size = Settings(patch_size=patch_size).patch_size  # which checks it
    device = choose_device(device)
    peak = None if peak is None else check_number(peak, "peak", positive=True)
    sources = [_source(image, number, size, peak) for number, image in enumerate(images)]
    if not sources:
        raise ValueError("images is empty: pass at least one image")
    warned = peak is None and survey(sources, None).announce("convert the images to photons, or pass peak")
    _, crops = sample(sources, max(_CROP_SIDE, 4 * size), 0, peak is None, warned)
    with progress_bar(progress) as advance:
        atoms = learn_from(
            lambda photons, exposure, options: train(photons, exposure, size, options),
            crops,
            device,
            Options(advance=advance),
        )
    return check_atoms(atoms)


def _source(image: Any, number: int, size: int, peak: float | None) -> Images:
    array = as_array(image, f"image {number}")
    if array.ndim != 2 or min(array.shape) < size:
        raise ValueError(
            f"image {number} has shape {array.shape}: pass a sequence of 2-D images, each at least one "
            f"patch ({size}x{size})"
        )
    images = Images(array)
    if peak is None:
        return images
    brightest = max(images.read(tile).values.max() for tile in cover(images.shape, _READING_SIDE))
    return Images(array, units=Units(gain=brightest / peak)) if brightest > 0 else images
