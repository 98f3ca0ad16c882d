"""Reading an input, and the files that go with it, as the flags say."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from spda_torch import _files as formats
from spda_torch._cli import joint
from spda_torch._files import Image, Options
from spda_torch._files.events.binning import Binning
from spda_torch._files.reader import Rank
from spda_torch._labels.grids import line_up
from spda_torch._labels.missing import union

MAPS = ("mask", "exposure", "gain", "offset")
"""The flags that may name a file with a value for each pixel."""

PSFS = ("psf", "volume_psf")

_EVENT_FLAGS = ("columns", "region", "energy", "energy_bins")
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def side_files(args: argparse.Namespace) -> dict[str, Path]:
    """Every file besides the inputs that is read, by its flag."""
    names = (*MAPS, "dictionary", *PSFS)
    return {name: value for name in names if isinstance(value := getattr(args, name), Path)}


def reading_options(args: argparse.Namespace) -> Options:
    decimal = _DECIMAL_MARKS.get(args.decimal)
    if args.bin is None:
        for name in _EVENT_FLAGS:
            if getattr(args, name):
                raise ValueError(f"--{name.replace('_', '-')} is for event lists: pass --bin too")
        return Options(None, decimal, mention_masks=args.command == "denoise" and args.mask is None)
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


def side_file_flag(name: str, args: argparse.Namespace) -> str:
    """The flag `name` with its file, as it was typed."""
    return f"--{name.replace('_', '-')} {getattr(args, name)}"


def read_side_file(name: str, args: argparse.Namespace, lazy: bool = False) -> Image:
    """The image in the file that the flag `name` gives."""
    path, options = getattr(args, name), Options(decimal=_DECIMAL_MARKS.get(args.decimal))
    selector = name.removeprefix("volume_")
    select = getattr(args, f"{selector}_select")
    try:
        if name in PSFS and select is None:
            with formats.contents(path, options) as images:
                if sum(image.rank > Rank.ON_REQUEST for image in images) > 1:
                    select = "psf"  # The file's main image, or its largest, is more likely the counts.
        return formats.read(path, select, options, lazy)
    except ValueError as error:
        cause = str(error).replace("--select", f"--{selector}-select")
        raise ValueError(f"{side_file_flag(name, args)}: {cause}") from error


def counts_and_maps(image: Image, args: argparse.Namespace) -> tuple[np.ndarray, dict[str, Any]]:
    """The counts as [..., height, width], and the library's arguments that say what each pixel measured.

    The counts keep their dtype, since the library warns of its largest value: missing pixels join the mask.
    """
    counts = image.arrange(image.data)
    maps = {name: getattr(args, name) for name in MAPS}
    for name, value in maps.items():
        if isinstance(value, Path):
            maps[name] = _read_map(name, args, image, counts)
    if image.missing is not None and image.missing.any():
        maps["mask"] = union(image.arrange(np.broadcast_to(image.missing, image.data.shape)), maps["mask"])
    return counts, maps


def is_transposed(side_file: Image, image: Image) -> bool:
    """Whether the planes of a map or a PSF have their rows along the columns of `image.planes()`.

    If the file does not name its axes, they are in the order in which `image` stores its own.
    """
    rows, columns = image.image_axes
    if side_file.has_own_names:
        return (image.letters[rows], image.letters[columns]) == ("X", "Y")
    return rows > columns


def _guess_places(found: Image, image: Image) -> list[int]:
    """The axis of `image` for each axis of the map `found`, from their shapes and their order."""
    if found.data.shape == image.data.shape:
        return list(range(image.data.ndim))
    sides = list(image.image_axes)
    lengths = [found.data.shape[axis] for axis in found.image_axes]
    # A map that fits only the other way round leaves no doubt.
    if is_transposed(found, image) and (
        found.has_own_names
        or lengths != [image.data.shape[axis] for axis in sides]
        or lengths[0] == lengths[1]
    ):
        sides.reverse()
    own, theirs = [*found.leading_axes, *found.image_axes], [*image.leading_axes, *sides]
    places = dict(zip(own[::-1], theirs[::-1], strict=False))
    return [places.get(axis, -1) for axis in range(found.data.ndim)]


def _read_map(name: str, args: argparse.Namespace, image: Image, counts: np.ndarray) -> np.ndarray:
    """The map that the flag `name` gives, with as many axes as `counts`."""
    lazy = not isinstance(counts, np.ndarray)
    found = read_side_file(name, args, lazy)
    values = found.values() != 0 if name == "mask" else found.values()
    guess = _guess_places(found, image)
    values = image.arrange(line_up(values, found.grid(), image.grid(), image.image_axes, guess, f"--{name}"))
    # The library spreads a map over a Dask array itself, without holding the whole of it.
    return values if lazy else np.broadcast_to(values, counts.shape)
