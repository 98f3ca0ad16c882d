"""The arguments of `spda`. Nothing here may import torch: `--help` has to answer at once."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from spda_torch import __version__
from spda_torch._cli import flag_values
from spda_torch._files import DTYPES

PRESETS = ("auto", "fast", "instant", "paper", "paper-binned")
_OUTPUT_FORMATS = (
    *("tif", "ome.tif", "fits", "fits.gz", "png", "npy", "npz", "mrc", "h5", "mat"),
    *("ome.zarr", "zarr", "hspy", "csv", "tsv", "txt"),
)
_FILE: dict[str, Any] = {"type": flag_values.path, "metavar": "FILE"}


def _add_map(add: Callable[..., object], name: str, meaning: str, **kind: Any) -> None:
    """A flag for a file with a value for each pixel, and the one that picks among that file's images."""
    add(f"--{name}", **_FILE | kind, help=meaning)
    add(f"--{name}-select", metavar="NAME", help=f"as --select, for the {name}")


def _add_inputs(parser: argparse.ArgumentParser, metavar: str, meaning: str) -> None:
    parser.add_argument("inputs", nargs="+", type=flag_values.path, metavar=metavar, help=meaning)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--select", metavar="NAME", help="the HDU, series, dataset or variable, if a file has several images")
    add(
        "--channel-axis",
        type=int,
        metavar="N",
        help="the axis of channels, if the file does not say (-1: last)",
    )
    add(
        "--image-axes",
        type=flag_values.pair,
        metavar="ROWS,COLUMNS",
        help="the two axes of the image, by number or name, if not those that spda info shows",
    )
    add("--decimal", choices=("point", "comma"), help="the decimal mark of a text matrix, if it is in doubt")
    add = parser.add_argument_group("event lists", "to make an image of a FITS event list").add_argument
    add(
        "--bin",
        type=flag_values.positive,
        metavar="PIXELS",
        help="the pixel size, in the list's own sky pixels or degrees; leave it out to get a suggestion",
    )
    add(
        "--energy",
        type=flag_values.energy_range,
        metavar="LOW:HIGH",
        help="the energies to keep: 0.5:7keV, or with no unit for the column's own",
    )
    add(
        "--energy-bins",
        type=flag_values.energy_bins,
        metavar="BANDS",
        help="make a cube: 8 equal bands, 8log of equal ratio, or edges such as 0.5,1.2,2,7keV",
    )
    add(
        "--region",
        type=flag_values.region,
        metavar="X,Y,WIDTH[,HEIGHT]",
        help="a rectangle's centre and size, in the unit of --bin or like 148.96deg,69.68deg,2arcmin",
    )
    add("--columns", type=flag_values.pair, metavar="X,Y", help="the sky columns (default: X,Y or RA,DEC)")


def _add_units(parser: argparse.ArgumentParser) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("detector", "photons = (value - offset) / gain").add_argument
    meaning = "one number, or a map with one for each pixel (default: found from the noise, if need be)"
    for name, wanted, low in (("gain", "a positive number", 0), ("offset", "a finite number", -math.inf)):
        _add_map(add, name, meaning, type=flag_values.number_or_file(wanted, low), metavar="NUMBER|FILE")
    return add


def _add_method(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preset", choices=PRESETS, default="auto", help="default: auto")
    seed = flag_values.number(int, "a whole number from 0", -1, 2**63)
    parser.add_argument(
        "--seed",
        type=seed,
        default=0,
        help="the same seed gives the same result, or nearly so on a GPU (default: 0)",
    )


def _add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", help="cpu, cuda or cuda:N (default: CUDA if there is one; untested on a GPU)")
    add("--overwrite", action="store_true", help="replace an existing output (never an input)")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _denoise(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_inputs(parser, "INPUT", "a file of images or events, an OME-Zarr store, or a folder of them")
    add("-o", "--output", help="a file, or a folder (default: NAME_denoised.EXT beside each input)")
    _add_method(parser)
    add(
        "--interval",
        type=flag_values.number(float, "a probability such as 0.95", 0, 1),
        metavar="0.95",
        help="also write each pixel's error bar, as NAME_lower.EXT and NAME_upper.EXT beside the result",
    )
    add("--dictionary", **_FILE, help="start from one made by train-dictionary")
    add(
        "--joint-axis",
        metavar="N|NAME",
        help="denoise the planes along this axis together: time, z, energy or colour, as spda info names it",
    )
    blur = partial(parser.add_mutually_exclusive_group().add_argument, **_FILE)
    blur(
        "--psf",
        help="the point spread function, centred and in the image's pixels; the result is then unblurred",
    )
    blur("--volume-psf", help="a 3-D point spread function, whose slices lie along --joint-axis")
    add("--psf-select", metavar="NAME", help="as --select, for the PSF")
    _add_running(parser)
    _add_reading(parser)
    add = _add_units(parser)
    _add_map(add, "mask", "non-zero where a pixel is missing; it is filled in")
    _add_map(add, "exposure", "a flat field or exposure map; the result is per unit of it")
    add = parser.add_argument_group("writing").add_argument
    add(
        "--format",
        type=str.lower,
        choices=_OUTPUT_FORMATS,
        help="default: the input's if it can hold the result, else tif, ome.tif or h5",
    )
    add(
        "--dtype",
        choices=DTYPES,
        default="float32",
        help="default: float32; integers are rounded, never rescaled",
    )
    add(
        "--preview",
        action="store_true",
        help="also write OUTPUT_preview.png: before, after, and where the counts contradict the result",
    )
    add = parser.add_argument_group("many files").add_argument
    add("--skip-finished", action="store_true", help="pass over inputs whose output exists")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="spread the files, or the tiles of an OME-Zarr, over the Dask cluster at this address",
    )


def _info(parser: argparse.ArgumentParser) -> None:
    _add_inputs(parser, "FILE", "files or folders")
    _add_reading(parser)
    _add_units(parser)


def _calibrate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", **_FILE, help="a raw image or stack")
    _add_reading(parser)


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=flag_values.path,
        help="a PNG file (default: spda_demo.png, numbered if that exists)",
    )
    add("--peak", type=flag_values.positive, default=2.0, help="photons in the brightest pixel (default: 2)")
    size = flag_values.number(int, "a whole number from 16 to 512", 15, 513)
    add("--size", type=size, default=256, help="pixels a side, 16 to 512 (default: 256)")
    _add_method(parser)
    _add_running(parser)


def _train_dictionary(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_inputs(parser, "IMAGE", "image files or folders")
    add("-o", "--output", **_FILE, required=True, help="the dictionary, as .npz")
    add(
        "--peak",
        type=flag_values.positive,
        help="the images are clean: scale them to this peak (default: they are counts)",
    )
    add(
        "--patch-size",
        type=flag_values.number(int, "a whole number from 2 to 64", 1, 65),
        default=20,
        metavar="N",
        help="default: 20",
    )
    _add_running(parser)
    _add_reading(parser)


def _doctor(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", help="check only this one against the CPU: cpu, cuda or cuda:N (default: every device)")
    add("--preset", choices=PRESETS, help="check only this one (default: every preset)")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spda", description="Recover images from very few photons. To see it work: spda demo"
    )
    parser.add_argument("--version", action="version", version=f"spda {__version__}")
    parser.set_defaults(joint_axis=None, mask=None, exposure=None)  # For the commands that lack these flags.
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, summary in (
        ("denoise", _denoise, "denoise files of photon counts, or of a detector's grey levels"),
        ("info", _info, "list the images in a file, and describe their noise"),
        ("calibrate", _calibrate, "estimate a camera's gain and offset from an image"),
        ("demo", _demo, "denoise a built-in image and draw the result"),
        ("train-dictionary", _train_dictionary, "train a starting dictionary on your own images"),
        ("doctor", _doctor, "print versions and devices, and check that each device gives sound results"),
    ):
        # No abbreviations: a flag added later would break the scripts that used one.
        add_arguments(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser
