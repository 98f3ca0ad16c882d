"""Making an image, or a cube of energy bands, of an X-ray or gamma-ray event list."""

import math
import re
import warnings
from typing import Any

import numpy as np
from astropy import units

from spda_torch._files import event_grids
from spda_torch._files.binning import Amount, Binning
from spda_torch._files.errors import FormatError, NeedsBinning, check_header
from spda_torch._files.fits_headers import fits

FROM_PRIMARY = ("TELESCOP", "INSTRUME", "OBJECT", "OBS_ID", "DATE-OBS", "DATE-END", "RADESYS", "EQUINOX")
"""What an image takes from the primary header, if the event list's own lacks it."""

_SKY_COLUMNS = (("X", "Y"), ("RA", "DEC"), ("L", "B"), ("GLON", "GLAT"))
_ENERGY_COLUMNS = ("ENERGY", "PI", "PHA")
# Keywords about the table or its columns, and any image WCS left in it, which would contradict the new one.
_NOT_FOR_AN_IMAGE = re.compile(
    r"T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DISP|DIM|BCOL|[LD]M(IN|AX)|DBIN|C[A-Z]*|P[CVS]?|[VS]|RPOS|WCS)"
    r"\d+(_\d+)?[A-Z]?"
    r"|(MTYPE|MFORM|LONP|LATP|WCSN|RADE|EQUI|CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|LTV|HDUCLAS)\d+[A-Z]?"
    r"|(CD|PC|LTM)\d+_\d+|THEAP|EXTNAME|EXTVER|HDUNAME|CONTENT|"
)


def make_image(hdu: Any, binning: Binning | None) -> tuple[np.ndarray, np.ndarray | None, Any, list[Any]]:
    """Return the counts, where they are off the sky, their header, and the tables that it refers to."""
    names = _sky_columns(hdu, binning.columns if binning else ())
    first, second = (_values(hdu, name) for name in names)
    placed = np.isfinite(first) & np.isfinite(second)
    if not placed.any():
        raise FormatError(f"is an event list with no event that has a position in {' and '.join(names)}")
    plane = event_grids.plane_of(hdu, names, first[placed], second[placed], binning.region if binning else ())
    if binning is None:
        raise NeedsBinning(_advice(hdu, names, plane))
    if not placed.all():
        warnings.warn(f"{(~placed).sum():,} events have no valid position: left out", stacklevel=2)

    grid = plane.grid(binning.size, binning.region)
    header = hdu.header.copy(strip=True)
    for key in set(filter(_NOT_FOR_AN_IMAGE.fullmatch, header)):
        header.remove(key, remove_all=True)
    header.update(plane.cards(grid), HDUCLAS1="IMAGE", BUNIT="count")
    indices = list(plane.indices(grid))
    shape: tuple[int, ...] = grid.shape
    tables = []
    if binning.energy or binning.bands:
        name = _energy_column(hdu)
        energies, unit = _values(hdu, name)[placed], hdu.columns[name].unit or ""
        edges = _edges(energies, name, unit, binning)
        # The last band includes its upper edge, as in numpy.histogram.
        band = np.searchsorted(edges, energies, "right") - 1 - (energies == edges[-1])
        indices.insert(0, band)
        shape = (len(edges) - 1, *shape)
        header.update(E_MIN=edges[0], E_MAX=edges[-1], EUNIT=unit)
        if binning.bands:
            header.update(_energy_cards(edges, unit, binning))
            tables.append(_band_table(edges, unit))
    counts = _count(indices, shape)
    if not counts.any():
        raise FormatError(f"has no event in that region and range of energy: {_extent(hdu, names, plane)}")
    return counts if binning.bands else counts.reshape(grid.shape), plane.off_sky(grid), header, tables


def _count(indices: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    try:
        check_header(shape)
    except FormatError:
        raise FormatError(
            f"would make an image of shape {shape}, past the limit: pass a larger --bin, or a --region"
        ) from None
    inside = np.all(
        [(index >= 0) & (index < length) for index, length in zip(indices, shape, strict=True)], 0
    )
    counts = np.zeros(shape, np.int32)
    np.add.at(counts, tuple(index[inside].astype(np.intp) for index in indices), 1)
    return counts


def _sky_columns(hdu: Any, asked: tuple[str, ...]) -> tuple[str, ...]:
    spelt = {name.upper(): name for name in hdu.columns.names}
    for pair in [asked] if asked else _SKY_COLUMNS:
        if all(name.upper() in spelt for name in pair):
            return tuple(spelt[name.upper()] for name in pair)
    lacking = " and ".join(asked) or "of sky position"
    raise FormatError(
        f"is an event list without the columns {lacking}: give --columns two of {', '.join(spelt.values())}"
    )


def _energy_column(hdu: Any) -> str:
    spelt = {name.upper(): name for name in hdu.columns.names}
    if not (found := [spelt[name] for name in _ENERGY_COLUMNS if name in spelt]):
        raise FormatError(f"has no column {', '.join(_ENERGY_COLUMNS)}: leave out --energy and --energy-bins")
    return str(found[0])


def _values(hdu: Any, name: str) -> np.ndarray:
    """A column in double precision, NaN where it is null or outside the range that its header allows."""
    column, stored = hdu.columns[name], hdu.data[name]
    if stored.ndim != 1 or stored.dtype.kind not in "uif":
        raise FormatError(f"its column {name} does not hold one number for each event: check --columns")
    values = np.array(stored, np.float64)
    if isinstance(column.null, int):
        values[values == column.null * (column.bscale or 1) + (column.bzero or 0)] = np.nan
    if not event_grids.is_angle(hdu, name):  # Longitudes may run from -180 whatever the header says.
        low, high = (event_grids.keyword(hdu, key, name) for key in ("TLMIN", "TLMAX"))
        if isinstance(low, int | float) and isinstance(high, int | float) and low < high:
            values[(values < low) | (values > high)] = np.nan
    return values


def _in_unit(amount: Amount, name: str, unit: str) -> float:
    if not amount.unit:
        return amount.value
    try:
        # Rounded, or 0.3 keV would be a hair away from the events at exactly 300 eV.
        return float(f"{units.Unit(amount.unit).to(unit, amount.value):.12g}")
    except ValueError:
        raise FormatError(
            f"its column {name} is in {unit or 'channels'}, not in {amount.unit}: "
            "give energies in the column's own unit, with none written"
        ) from None


def _edges(energies: np.ndarray, name: str, unit: str, binning: Binning) -> np.ndarray:
    if binning.bands and isinstance(binning.bands, tuple):
        edges = np.array([_in_unit(amount, name, unit) for amount in binning.bands])
    else:
        limits = [_in_unit(amount, name, unit) for amount in binning.energy]
        low, high = limits or (np.nanmin(energies), np.nanmax(energies))
        if binning.logarithmic and low <= 0:
            raise FormatError("bands of equal ratio cannot start at 0: pass --energy with a higher start")
        check_header([count := binning.bands if isinstance(binning.bands, int) else 1])
        edges = (np.geomspace if binning.logarithmic else np.linspace)(low, high, count + 1)
    if not (np.diff(edges) > 0).all():
        raise FormatError(
            f"energies must rise, but are {edges[0]:g} to {edges[-1]:g} {unit}: check their order"
        )
    return edges


def _energy_cards(edges: np.ndarray, unit: str, binning: Binning) -> dict[str, Any]:
    if isinstance(binning.bands, tuple):  # No formula gives uneven edges: the axis counts rows of EBOUNDS.
        return {"CTYPE3": "EBAND", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0}
    if not binning.logarithmic:
        centre, step = edges[:2].mean(), edges[1] - edges[0]
        return {"CTYPE3": "ENERGY", "CRPIX3": 1.0, "CRVAL3": centre, "CDELT3": step, "CUNIT3": unit}
    centre = math.sqrt(edges[0] * edges[1])
    # The standard's ENER must be in a unit of energy; channels are not.
    kind = "ENER" if units.Unit(unit, parse_strict="silent").is_equivalent("eV") else "CHAN"
    step = centre * math.log(edges[1] / edges[0])
    return {"CTYPE3": f"{kind}-LOG", "CRPIX3": 1.0, "CRVAL3": centre, "CDELT3": step, "CUNIT3": unit}


def _band_table(edges: np.ndarray, unit: str) -> Any:
    columns = [
        fits.Column("CHANNEL", "J", array=np.arange(1, len(edges))),
        fits.Column("E_MIN", "D", unit, array=edges[:-1]),
        fits.Column("E_MAX", "D", unit, array=edges[1:]),
    ]
    return fits.BinTableHDU.from_columns(columns, name="EBOUNDS")


def _extent(hdu: Any, names: tuple[str, ...], plane: event_grids.Plane) -> str:
    said = f"its {len(plane.x):,} events, in {' and '.join(names)}, {plane.extent()}"
    for name in [name for usual in _ENERGY_COLUMNS for name in hdu.columns.names if name.upper() == usual][
        :1
    ]:
        if np.isfinite(energies := _values(hdu, name)).any():
            low, high, unit = np.nanmin(energies), np.nanmax(energies), hdu.columns[name].unit or ""
            said += f", with {name} from {low:.6g} to {high:.6g} {unit}".rstrip()
    return said


def _advice(hdu: Any, names: tuple[str, ...], plane: event_grids.Plane) -> str:
    size = plane.suggested_size()
    rows, columns = plane.grid(size, ()).shape
    return (
        f"is an event list, which needs a pixel size: try --bin {size:g} ({plane.unit}), for an image of "
        f"{rows}x{columns}; {_extent(hdu, names, plane)}"
    )
