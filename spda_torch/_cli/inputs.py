"""Reading an input, and the files that go with it, as the flags say."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from spda_torch import _files as formats
from spda_torch._cli import joint
from spda_torch._files import Image, Options
from spda_torch._files.events.binning import Binning
from spda_torch._files.reader import Rank

MAPS = ("mask", "exposure", "gain", "offset")
"""The flags that may name a file with a value for each pixel."""

_EVENT_FLAGS = ("columns", "region", "energy", "energy_bins")
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def side_files(args: argparse.Namespace) -> dict[str, Path]:
    """Every file besides the inputs that is read, by its flag."""
    names = (*MAPS, "dictionary", "psf")
    return {name: value for name in names if isinstance(value := getattr(args, name), Path)}


def reading_options(args: argparse.Namespace) -> Options:
    decimal = _DECIMAL_MARKS.get(args.decimal)
    if args.bin is None:
        for name in _EVENT_FLAGS:
            if getattr(args, name):
                raise ValueError(f"--{name.replace('_', '-')} is for event lists: pass --bin too")
        return Options(decimal=decimal)
    bands, logarithmic = args.energy_bins or ((), False)
    if args.energy and bands and isinstance(bands, tuple):
        raise ValueError("the edges in --energy-bins already give the range: leave out --energy")
    binning = Binning(args.bin, args.columns or (), args.region or (), args.energy or (), bands, logarithmic)
    return Options(binning, decimal)


def read_input(path: Path, args: argparse.Namespace, lazy: bool = False) -> Image:
    return settle_axes(formats.read(path, args.select, reading_options(args), lazy), args)


def settle_axes(image: Image, args: argparse.Namespace) -> Image:
    """`image` with the axes that the flags give it, where they overrule the file."""
    if not args.image_axes:
        return joint.with_image_beside(image, args) or image.with_channel_axis(args.channel_axis)
    rows, columns = (image.find_axis(name, "--image-axes") for name in args.image_axes)
    if rows == columns:
        raise ValueError(f"--image-axes names axis {rows} twice: give the rows, then the columns")
    return image.taking_as_image(rows, columns)


def read_side_file(name: str, args: argparse.Namespace, lazy: bool = False) -> Image:
    """The image in the file that the flag `name` gives."""
    path, options = getattr(args, name), Options(decimal=_DECIMAL_MARKS.get(args.decimal))
    select = getattr(args, f"{name}_select")
    try:
        if name == "psf" and select is None:
            with formats.contents(path, options) as images:
                if sum(image.rank > Rank.ON_REQUEST for image in images) > 1:
                    select = "psf"  # The file's main image, or its largest, is more likely the counts.
        return formats.read(path, select, options, lazy)
    except ValueError as error:
        raise ValueError(f"--{name} {path}: {str(error).replace('--select', f'--{name}-select')}") from error


def counts_and_maps(image: Image, args: argparse.Namespace) -> tuple[np.ndarray, dict[str, Any]]:
    """The counts as [..., height, width], and the library's arguments that say what each pixel measured.

    The counts keep their dtype, since the library warns of its largest value: missing pixels join the mask.
    """
    counts = dataclasses.replace(image, missing=None).planes()
    maps = {name: getattr(args, name, None) for name in MAPS}
    for name, value in maps.items():
        if isinstance(value, Path):
            maps[name] = _read_map(name, args, image, counts)
    if image.missing is not None and image.missing.any():
        maps["mask"] = image.arrange(image.missing) | (False if maps["mask"] is None else maps["mask"])
    return counts, maps


def is_transposed(side_file: Image, image: Image) -> bool:
    """Whether the planes of a map or a PSF have their rows along the columns of `image.planes()`.

    If the file does not name its axes, they are in the order in which `image` stores its own.
    """
    rows, columns = image.image_axes
    if side_file.has_own_names:
        return (image.letters[rows], image.letters[columns]) == ("X", "Y")
    return rows > columns


def _x_first(image: Image) -> bool:
    return image.letters.index("X") < image.letters.index("Y")


def _map_planes(found: Image, image: Image) -> np.ndarray:
    """The values of the map `found`, with their axes in the order of `image.planes()`."""
    if found.data.shape == image.data.shape:
        named_otherwise = found.has_own_names and image.has_own_names and _x_first(found) != _x_first(image)
        if not named_otherwise:
            return dataclasses.replace(found, axes=image.axes, sides=image.sides).planes()
    planes = found.planes()
    height, width = (image.data.shape[axis] for axis in image.image_axes)
    # A map that fits only the other way round leaves no doubt.
    if is_transposed(found, image) and planes.shape[-2:] == (width, height):
        return planes.swapaxes(-2, -1)
    return planes


def _read_map(name: str, args: argparse.Namespace, image: Image, counts: np.ndarray) -> np.ndarray:
    """The map that the flag `name` gives, with as many axes as `counts`."""
    lazy = not isinstance(counts, np.ndarray)
    found = read_side_file(name, args, lazy)
    values = _map_planes(found, image)
    if name == "mask":
        values = values != 0
    while values.ndim > counts.ndim and len(values) == 1:  # OME-Zarr often has five axes for one plane.
        values = values[0]
    try:
        np.broadcast_to(np.broadcast_to(False, values.shape), counts.shape)
    except ValueError:
        raise ValueError(
            f"--{name} has shape {found.data.shape}: it must be {counts.shape[-2:]}, or match the whole input"
        ) from None
    # The library spreads a map over a Dask array itself, without holding the whole of it. Axes of length 1
    # stand for the absent ones, so that a map for each channel is not taken for one for each frame.
    return values[(None,) * (counts.ndim - values.ndim)] if lazy else np.broadcast_to(values, counts.shape)
