"""Making an image, or a cube of energy bands, of an X-ray or gamma-ray event list."""

import math
import re
from typing import Any

import numpy as np

from ... import _limits
from ..._detector.warning import warn
from ..errors import FormatError, NeedsBinning
from . import columns, grids
from .bands import sort_into_bands
from .binning import Amount, Binning

# What an image takes from the primary header, if the event list's own lacks it.
_FROM_PRIMARY = ("TELESCOP", "INSTRUME", "OBJECT", "OBS_ID", "DATE-OBS", "DATE-END", "RADESYS", "EQUINOX")
# Keywords about the table or its columns, and any image WCS left in it, which would contradict the new one.
_NOT_FOR_AN_IMAGE = re.compile(
    r"T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DISP|DIM|BCOL|[LD]M(IN|AX)|DBIN|C[A-Z]*|P[CVS]?|[VS]|RPOS|WCS)"
    r"\d+(_\d+)?[A-Z]?"
    r"|(MTYPE|MFORM|LONP|LATP|WCSN|RADE|EQUI|CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|LTV|HDUCLAS)\d+[A-Z]?"
    r"|(CD|PC|LTM)\d+_\d+|THEAP|EXTNAME|EXTVER|HDUNAME|CONTENT|"
)


def make_image(hdu: Any, primary: Any, binning: Binning | None) -> tuple[np.ndarray, Any, Any, list[Any]]:
    """Count the events of `hdu` in pixels. Without a `binning`, raise `NeedsBinning` with a suggestion.

    Return the counts, the pixels that are off the sky, their header, and the extensions that it refers to.
    """
    names = columns.sky_names(hdu, binning.columns if binning else ())
    first, second = (columns.read(hdu, name) for name in names)
    placed = np.isfinite(first) & np.isfinite(second)
    if not placed.any():
        raise FormatError(f"is an event list with no event that has a position in {' and '.join(names)}")
    plane = grids.plane_of(hdu, names, first[placed], second[placed], binning.region if binning else ())
    if binning is None:
        raise NeedsBinning(_advice(hdu, names, plane))
    if not placed.all():
        warn(f"{(~placed).sum():,} events have no valid position: left out")

    grid = plane.grid(binning.size, binning.region)
    _check_size(binning.bands if isinstance(binning.bands, int) else 1, grid.shape)
    header, tables = _image_header(hdu, primary, plane.cards(grid)), []
    if binning.energy or binning.bands:
        bands = sort_into_bands(hdu, placed, binning)
        _check_size(len(bands.edges) - 1, grid.shape)
        counts = _count([bands.indices, *plane.indices(grid)], (len(bands.edges) - 1, *grid.shape))
        header.update(E_MIN=bands.edges[0], E_MAX=bands.edges[-1], EUNIT=bands.unit)
        if binning.bands:
            header.update(bands.cards())
            tables.append(bands.table())
        else:  # A range of energy is one band, and no cube.
            counts = counts[0]
    else:
        counts = _count(list(plane.indices(grid)), grid.shape)
    if not counts.any():
        raise FormatError(f"has no event in that region and range of energy: {_extent(hdu, names, plane)}")
    return counts, plane.off_sky(grid), header, tables


def _image_header(hdu: Any, primary: Any, wcs: grids.Cards) -> Any:
    header = hdu.header.copy(strip=True)
    for key in set(filter(_NOT_FOR_AN_IMAGE.fullmatch, header)):
        header.remove(key, remove_all=True)
    header.update(wcs, HDUCLAS1="IMAGE", BUNIT="count")
    for card in primary.copy(strip=True).cards:
        if card.keyword in _FROM_PRIMARY and card.keyword not in header:
            header.append(card)
    return header


def _check_size(bands: int, shape: tuple[int, int]) -> None:
    if bands * math.prod(shape) > _limits.MAX_ELEMENTS:
        raise grids.too_large(f"shape {(bands, *shape) if bands > 1 else shape}")


def _count(indices: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    within = [(index >= 0) & (index < length) for index, length in zip(indices, shape, strict=True)]
    inside = np.all(within, axis=0)
    counts = np.zeros(shape, np.int32)
    np.add.at(counts, tuple(index[inside].astype(np.intp) for index in indices), 1)
    return counts


def _extent(hdu: Any, names: tuple[str, ...], plane: grids.Plane) -> str:
    extent = f"its {len(plane.x):,} events, in {' and '.join(names)}, {plane.extent()}"
    name = columns.energy_name(hdu)
    if name is None or not np.isfinite(energies := columns.read(hdu, name)).any():
        return extent
    low, high, unit = np.nanmin(energies), np.nanmax(energies), hdu.columns[name].unit or ""
    return f"{extent}, with {name} from {low:.6g} to {high:.6g} {unit}".rstrip()


def _advice(hdu: Any, names: tuple[str, ...], plane: grids.Plane) -> str:
    field, flags = plane.without_strays(), ""
    size, region = field.suggested_size(), [float(f"{value:.6g}") for value in field.box()]
    if strays := len(plane.x) - len(field.x):
        flags = f" --region={','.join(f'{value:g}' for value in region)}, which leaves out {strays:,} strays"
    height, width = field.grid(size, tuple(map(Amount, region)) if strays else ()).shape
    return (
        f"is an event list, which needs a pixel size: try --bin {size:g}{flags or f' ({plane.unit})'}, "
        f"for an image of {height}x{width}; {_extent(hdu, names, plane)}"
    )
