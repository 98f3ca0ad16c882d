"""Image files in and out.

Each format is a module with `read(path, select)`, `write(path, image, record)` and, if there are shapes
that it cannot hold, `check(image, dtype)`.
"""

import importlib
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

import numpy as np

from spda_torch._files.base import FormatError, Image, Record, damaged

DTYPES = ("float32", "float64", "uint8", "uint16", "uint32")


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    read_only: tuple[str, ...] = ()
    """Suffixes of compressed forms that are read but not written."""
    dtypes: tuple[str, ...] = DTYPES
    image_axes: tuple[int, int] | None = None
    """Where readers of this format expect height and width."""

    def module(self) -> ModuleType:
        return importlib.import_module(f"{__name__}.{self.name}")


FORMATS = (
    Format("tiff", (".tif", ".tiff", ".ome.tif", ".ome.tiff")),
    Format(
        "fits",
        (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz"),
        read_only=(".fz", ".fits.fz", ".fit.fz", ".fts.fz"),
        image_axes=(-2, -1),
    ),
    Format("png", (".png",), dtypes=("uint8", "uint16")),
    Format("npy", (".npy", ".npz")),
    Format(
        "mrc",
        (".mrc", ".mrcs", ".map", ".st"),
        read_only=(".mrc.gz", ".map.gz"),
        dtypes=("float32", "uint16"),
        image_axes=(-2, -1),
    ),
    Format("hdf5", (".h5", ".hdf5", ".hdf", ".nxs")),
    Format("mat", (".mat",), image_axes=(0, 1)),
)
_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes + kind.read_only}
_KNOWN = "use .tif, .fits, .fits.gz, .png, .npy, .npz, .mrc, .h5 or .mat"


def suffix_of(path: Path) -> str:
    """The longest known extension of `path`, in lower case, or an empty string."""
    return max((suffix for suffix in _BY_SUFFIX if path.name.lower().endswith(suffix)), key=len, default="")


def format_of(path: Path) -> Format:
    if not (suffix := suffix_of(path)):
        raise FormatError(f"{path.name} has no known extension: {_KNOWN}")
    return _BY_SUFFIX[suffix]


def output_suffix(source: Path, dtype: str) -> str:
    """The extension of `source` if that format can hold `dtype`, else TIFF's."""
    kind, suffix = format_of(source), suffix_of(source)
    if dtype not in kind.dtypes:
        return ".tif"
    return suffix if suffix in kind.suffixes else kind.suffixes[0]


def read(path: Path, select: str | None = None) -> Image:
    """Load the image in `path`, or the one that `select` names. Values are as stored, never rescaled."""
    # First, so that a missing or unreadable file is not reported as a damaged one.
    with path.open("rb") as file:
        if not file.read(1):
            raise damaged("it is empty")
    module = format_of(path).module()
    try:
        with warnings.catch_warnings(record=True) as caught:  # Held back, so that a refusal is one line.
            image: Image = module.read(path, select)
    except (FormatError, ImportError, MemoryError):
        raise
    except Exception as error:  # Decoders raise anything from EOFError to KeyError on bad bytes.
        raise damaged(error) from error
    if image.data.dtype.kind not in "buif":
        raise FormatError(f"holds {image.data.dtype} values, which are not counts: save real numbers")
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return image


def check_output(path: Path, dtype: str, image: Image | None = None) -> None:
    """Say so, before any work is done, if `path` cannot hold `dtype` or the shape of `image`."""
    kind = format_of(path)
    if suffix_of(path) in kind.read_only:
        raise FormatError(f"{suffix_of(path)} is read but not written: use {kind.suffixes[0]}")
    if dtype not in kind.dtypes:
        raise FormatError(
            f"{kind.name.upper()} cannot hold {dtype}: write .tif, or pass --dtype {' or '.join(kind.dtypes)}"
        )
    if image is not None and hasattr(kind.module(), "check"):
        kind.module().check(image, dtype)


def write(path: Path, image: Image, record: Record, dtype: str = "float32") -> None:
    """Store `image` as `dtype`, with `record` where the format has room for it."""
    check_output(path, dtype, image)
    kind = format_of(path)
    if kind.name not in image.native:
        if kind.image_axes:
            image = image.with_image_axes(kind.image_axes)
        if "fits" in image.native and image.native["fits"].has_wcs:
            warnings.warn(f"{kind.name.upper()} cannot hold the WCS: write .fits to keep it", stacklevel=2)
        elif image.spacing and kind.name not in ("tiff", "mrc", "hdf5"):
            warnings.warn(f"the pixel size is not kept in {kind.name.upper()}: write .tif", stacklevel=2)
    kind.module().write(path, replace(image, data=_convert(image.data, dtype)), record)


def _convert(data: np.ndarray, dtype: str) -> np.ndarray:
    if np.dtype(dtype).kind == "f":
        return np.ascontiguousarray(data, dtype)
    rounded = np.rint(data)
    low, high = float(rounded.min()), float(rounded.max())
    if not 0 <= low <= high <= np.iinfo(dtype).max:
        raise FormatError(f"{dtype} cannot hold values from {low:g} to {high:g}: choose a wider --dtype")
    if np.abs(rounded - data).mean() > 0.05 * data.mean():
        warnings.warn(
            f"rounding to {dtype} loses much of a result whose mean is {data.mean():.3g}: write float32",
            stacklevel=3,
        )
    return np.ascontiguousarray(rounded, dtype)
