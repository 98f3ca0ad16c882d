"""`--psf`: reading the kernels, and checking that their pixels are the image's."""

import argparse
import math
import warnings

import numpy as np

from spda_torch._cli import inputs, joint, messages
from spda_torch._files import Image
from spda_torch._labels.psf import line_up_psf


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
    sides = psf.image_axes[:: -1 if inputs.is_transposed(psf, image) else 1]
    axes = [axis for axis in (joint.axis_in_file(image, args), *image.image_axes) if axis is not None]
    values = psf.with_planes(psf.planes()).data
    return _squeezed(line_up_psf(values, psf.grid(), sides, image.grid(), axes, f"--psf {args.psf}"))


def as_seen(scene: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """Blur the middle plane of a result, so that it can be compared with the counts."""
    from spda_torch._tiling.psf import Psf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The library has given the same ones.
        psf = Psf.of(kernels[len(kernels) // 2] if kernels.ndim > 2 else kernels, joint=False)
    return scene if psf is None else np.maximum(psf.blur(scene[None])[0], 0)


def _squeezed(kernels: np.ndarray) -> np.ndarray:
    """Drop leading axes of length 1, of which OME files have several."""
    return kernels.reshape(*(length for length in kernels.shape[:-2] if length != 1), *kernels.shape[-2:])
