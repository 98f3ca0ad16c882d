"""`--psf` and `--volume-psf`: reading the kernels, and checking that their pixels are the image's."""

import argparse
import warnings
from typing import Any

import numpy as np

from spda_torch._cli import inputs, joint, messages
from spda_torch._files import Image
from spda_torch._labels.psf import line_up_psf


def _name(args: argparse.Namespace) -> str | None:
    """The library's name for the kind of PSF that was given."""
    return next((name for name in inputs.PSFS if getattr(args, name)), None)


def _checked(kernels: np.ndarray, volume: bool) -> Any:
    """The library's `Psf`, for any number of channels and planes."""
    from spda_torch._tiling.psf import Psf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The library gives the same ones for each input.
        return Psf.of(None if volume else kernels, True, kernels if volume else None, channel=0)


def check_file(args: argparse.Namespace) -> None:
    """Raise what would fail for every input."""
    if (name := _name(args)) is None:
        return
    if args.volume_psf and args.joint_axis is None:
        raise ValueError("--volume-psf blurs along the slices: name their axis with --joint-axis")
    kernels = inputs.read_side_file(name, args).planes()
    kernels = kernels.reshape(*(length for length in kernels.shape[:-2] if length > 1), *kernels.shape[-2:])
    with messages.about(inputs.side_file_flag(name, args)):
        _checked(kernels, bool(args.volume_psf))


def arguments(image: Image, args: argparse.Namespace) -> dict[str, np.ndarray]:
    """The PSF for `image`, if there is one, as the library's argument."""
    if (name := _name(args)) is None:
        return {}
    psf, flag = inputs.read_side_file(name, args), inputs.side_file_flag(name, args)
    roles = joint.roles(image, args)
    sides = psf.image_axes[:: -1 if inputs.is_transposed(psf, image) else 1]
    kernels = line_up_psf(psf.values(), psf.grid(), sides, image.grid(), roles, bool(args.volume_psf), flag)
    if kernels.ndim > 2 and roles.joint is None and roles.channel is None:
        raise ValueError(
            f"{flag} has shape {kernels.shape}: it must be one plane, unless the input has channels or "
            "--joint-axis is given; a 3-D PSF goes to --volume-psf"
        )
    return {name: kernels}


def as_seen(scenes: np.ndarray, kernels: np.ndarray, volume: bool) -> np.ndarray:
    """Blur `scenes` [slices, height, width] by the kernel of the middle channel and plane."""
    kernel = kernels[tuple(length // 2 for length in kernels.shape[: -3 if volume else -2])]
    psf = _checked(kernel, volume)
    return scenes if psf is None else np.maximum(psf.blur(scenes), 0)
