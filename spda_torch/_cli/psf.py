"""`--psf`: reading the kernels, and checking that their pixels are the image's."""

import argparse
import math
import warnings

import numpy as np

from spda_torch._cli import inputs, messages
from spda_torch._files import Image

_SAME_SIZE = 0.01  # Headers round a pixel's size, and a PSF that is off by less does no harm.


def check_file(args: argparse.Namespace) -> None:
    """Raise what would fail for every input."""
    from spda_torch._tiling.psf import Psf

    kernels = inputs.read_side_file("psf", args).planes()
    with messages.about(f"--psf {args.psf}"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The library repeats them for each input.
        if args.joint_axis is None and math.prod(kernels.shape[:-2]) > 1:
            raise ValueError(f"has shape {kernels.shape}: it must be one plane, unless --joint-axis is given")
        Psf.of(_squeezed(kernels), args.joint_axis is not None)


def read_kernels(image: Image, args: argparse.Namespace) -> np.ndarray:
    """The PSF for `image`, as the library takes it."""
    psf = inputs.read_side_file("psf", args)
    if sizes := _differing_sizes(psf.arcseconds(), image.arcseconds()):
        raise ValueError(
            f"--psf {args.psf} has another pixel size, {sizes[0]} arcseconds against the image's {sizes[1]}: "
            "resample it to the image's pixels"
        )
    # Only a doubt, as many programs write a pixel size that nobody set.
    if sizes := _differing_sizes(_micrometres(psf), _micrometres(image)):
        warnings.warn(
            f"--psf {args.psf} gives another pixel size, {sizes[0]} um against the image's {sizes[1]}, but "
            "is used pixel for pixel: if both sizes are right, resample it",
            stacklevel=2,
        )
    kernels = _squeezed(psf.planes())
    return kernels.swapaxes(-2, -1) if inputs.is_transposed(psf, image) else kernels


def as_seen(scene: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """Blur the middle plane of a result, so that it can be compared with the counts."""
    from spda_torch._tiling.psf import Psf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The library has given the same ones.
        psf = Psf.of(kernels[len(kernels) // 2] if kernels.ndim > 2 else kernels, joint=False)
    return scene if psf is None else np.maximum(psf.blur(scene, 0), 0)


def _squeezed(kernels: np.ndarray) -> np.ndarray:
    """Drop leading axes of length 1, of which OME files have several."""
    return kernels.reshape(*(length for length in kernels.shape[:-2] if length != 1), *kernels.shape[-2:])


def _micrometres(image: Image) -> tuple[float, ...] | None:
    letters = [image.letters[axis] for axis in reversed(image.image_axes)]
    known = all(letter in "XYZ" and letter in image.spacing for letter in letters)
    return tuple(image.spacing[letter] for letter in letters) if known else None


def _differing_sizes(first: tuple[float, ...] | None, second: tuple[float, ...] | None) -> list[str]:
    """Both pixel sizes as text, if both are known and they differ."""
    if not first or not second or np.allclose(first, second, rtol=_SAME_SIZE, atol=0):
        return []
    return [" x ".join(f"{side:.4g}" for side in size) for size in (first, second)]
