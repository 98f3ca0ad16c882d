"""Laying a grid of pixels over the positions of events, and the WCS of that grid.

Events come with sky pixels that the observatory has already projected (Chandra, XMM-Newton, Swift), or with
a longitude and a latitude (Fermi, Cherenkov telescopes), which are projected here. Either way they then lie
on a plane, and a grid is a shift and a scaling of that plane.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.wcs import WCS

from ... import _limits
from ..errors import FormatError
from .binning import Amount
from .columns import SKY_AXES, is_angle, keyword

_EQUATORIAL, _GALACTIC = ["RA--", "DEC-"], ["GLON", "GLAT"]
# Zenithal equal-area: every pixel has the same solid angle, so an even sky gives even counts, in any field.
_PROJECTION = "ZEA"
_WHOLE_SKY = math.degrees(2)  # The radius of the sphere in that projection.
# A suggested pixel size gives at least this mean count, and at most this side, which takes minutes.
_USEFUL_MEAN, _USEFUL_SIDE = 0.02, 1024
_SCALING = ("CTYP", "CRPX", "CRVL", "CDLT", "CUNI")
_MOST_STRAYS = 0.05  # The share of the events that may lie far from all the others.

Cards = dict[str, Any]


class Grid(NamedTuple):
    left: float
    bottom: float
    size: float
    shape: tuple[int, int]


@dataclass(frozen=True)
class Plane:
    """Events on a plane, in the unit that `--bin` has."""

    x: np.ndarray
    y: np.ndarray
    wcs: Cards
    """Of an image whose FITS pixel coordinates are `x` and `y`. Empty if the list has none."""
    anchor: tuple[float, float]
    """A corner that pixels of any size share, so that images of one observation line up."""
    projected_here: bool = False
    whole_numbers: bool = False

    @property
    def unit(self) -> str:
        return "degrees" if self.projected_here else "sky pixels"

    def box(self) -> tuple[float, float, float, float]:
        """The centre, width and height of the events, as `--region` takes them."""
        width, height = np.ptp(self.x), np.ptp(self.y)
        x, y = self.x.min() + width / 2, self.y.min() + height / 2
        if self.projected_here:
            x, y = WCS(self.wcs).wcs_pix2world([(x, y)], 1)[0]
        return x, y, width, height

    def extent(self) -> str:
        x, y, width, height = self.box()
        return f"span {width:.4g} by {height:.4g} {self.unit} around {x:.6g},{y:.6g}"

    def without_strays(self) -> "Plane":
        """The events of the field itself, without a few that lie further from it than it is wide."""
        near = np.ones(len(self.x), bool)
        for values in (self.x, self.y):
            low, high = np.quantile(values, [_MOST_STRAYS, 1 - _MOST_STRAYS])
            near &= np.abs(values - (low + high) / 2) <= 1.5 * (high - low)
        field = replace(self, x=self.x[near], y=self.y[near])
        # The thin rim of a field is no stray, and neither is a well-filled sky around a bright source.
        are_strays = near.mean() >= 1 - _MOST_STRAYS and 0 < 2 * max(field.box()[2:]) < max(self.box()[2:])
        return field if are_strays and min(field.box()[2:]) else self

    def suggested_size(self) -> float:
        """A round pixel size at which the image is neither too large nor too empty."""
        width, height = np.ptp(self.x), np.ptp(self.y)
        least = max(math.sqrt(width * height * _USEFUL_MEAN / len(self.x)), max(width, height) / _USEFUL_SIDE)
        if not self.projected_here and (self.wcs or self.whole_numbers):
            return float(2 ** math.ceil(math.log2(max(least, 1))))
        decade = 10.0 ** math.floor(math.log10(least or 1))
        return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least)

    def grid(self, size: float, region: tuple[Amount, ...]) -> Grid:
        """Pixels of `size` that cover `region`, or else every event."""
        if self.whole_numbers and size != round(size):
            raise FormatError(
                f"its positions are whole numbers, so pixels of {size:g} would get uneven shares of them: "
                "give --bin a whole number"
            )
        sides = [self._length(side) for side in region[2:]] or self.box()[2:]
        if max(sides) > size * _limits.MAX_ELEMENTS:  # Before any arithmetic on it overflows.
            raise too_large(f"{max(sides):.3g} {self.unit} in pixels of {size:g}")
        starts, lengths = self._over_region(size, region) if region else self._over_events(size)
        if min(lengths) < 2:
            raise FormatError(
                f"--bin {size:g} leaves an image one pixel wide: pass a smaller one, in {self.unit}; "
                f"the events {self.extent()}"
            )
        return Grid(starts[0], starts[1], size, (lengths[1], lengths[0]))

    def _over_events(self, size: float) -> tuple[list[float], list[int]]:
        """The first edge and the number of pixels, along x and along y."""
        starts, lengths = [], []
        for values, anchor in zip((self.x, self.y), self.anchor, strict=True):
            first, last = ((end - anchor) // size for end in (values.min(), values.max()))
            starts.append(float(anchor + first * size))
            lengths.append(int(last - first) + 1)
        return starts, lengths

    def _over_region(self, size: float, region: tuple[Amount, ...]) -> tuple[list[float], list[int]]:
        """As `_over_events`, centred on `region`."""
        width, height = region[2], region[-1]
        # Rounded first, so that the last digit of a change of unit does not add a pixel.
        lengths = [math.ceil(round(self._length(side) / size, 6)) for side in (width, height)]
        centre = self._centre(region)
        starts = [float(middle - length * size / 2) for middle, length in zip(centre, lengths, strict=True)]
        if self.whole_numbers:  # Edges go between the positions, not through them.
            starts = [math.floor(start) + 0.5 for start in starts]
        return starts, lengths

    def _sky(self) -> Any:
        if not self.wcs:
            raise FormatError(
                "has no WCS for these columns: give --region in their own unit, with none written"
            )
        return WCS(self.wcs)

    def _length(self, side: Amount) -> float:
        if not side.unit:
            return side.value
        return _degrees(side) / math.sqrt(abs(np.linalg.det(self._sky().pixel_scale_matrix)))

    def _centre(self, region: tuple[Amount, ...]) -> tuple[float, float]:
        if not (self.projected_here or region[0].unit):
            return region[0].value, region[1].value
        x, y = self._sky().wcs_world2pix([[_degrees(amount) for amount in region[:2]]], 1)[0]
        if not math.isfinite(x + y):
            raise FormatError(f"the centre of --region is far from the events, which {self.extent()}")
        return x, y

    def indices(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each event, as floats: they may be far outside the grid."""
        return (self.y - grid.bottom) // grid.size, (self.x - grid.left) // grid.size

    def off_sky(self, grid: Grid) -> np.ndarray | None:
        """True for the pixels of a very wide field that are not wholly on the sphere."""
        if not self.projected_here:
            return None
        rows, columns = (
            np.abs(start + (np.arange(length) + 0.5) * grid.size) + grid.size / 2
            for start, length in zip((grid.bottom, grid.left), grid.shape, strict=True)
        )
        if math.hypot(rows.max(), columns.max()) <= _WHOLE_SKY:
            return None
        return np.hypot(rows[:, None], columns) > _WHOLE_SKY

    def cards(self, grid: Grid) -> Cards:
        """The WCS of an image on `grid`. In FITS the first pixel runs from 0.5 to 1.5."""
        cards = dict(self.wcs)
        for key in cards:
            if key.startswith("CDELT"):
                cards[key] *= grid.size
        for axis, start in ((1, grid.left), (2, grid.bottom)):
            if self.wcs:
                cards[f"CRPIX{axis}"] = (cards[f"CRPIX{axis}"] - start) / grid.size + 0.5
            if not self.projected_here:  # The way back to sky pixels, which DS9 and CIAO call physical.
                cards |= {f"LTM{axis}_{axis}": 1 / grid.size, f"LTV{axis}": 0.5 - start / grid.size}
                physical = {"CRPIX": 0.5, "CRVAL": start, "CDELT": grid.size, "CTYPE": "XY"[axis - 1]}
                cards |= {f"{key}{axis}P": value for key, value in physical.items()}
                cards["WCSNAMEP"] = "PHYSICAL"
        return cards


def too_large(size: str) -> FormatError:
    return FormatError(
        f"would make an image of {size}, past the limit: pass a larger --bin, a --region or fewer bands"
    )


def _degrees(amount: Amount) -> float:
    return float(units.Unit(amount.unit or "deg").to("deg", amount.value))


def plane_of(
    hdu: Any, names: tuple[str, ...], first: np.ndarray, second: np.ndarray, region: tuple[Amount, ...]
) -> Plane:
    """The plane of the events at `first` and `second`, which are the columns `names` of `hdu`."""
    if any(is_angle(hdu, name) for name in names):
        return _projected(hdu, names, first, second, region)
    whole = bool((first == first.round()).all() and (second == second.round()).all())
    x, y = (_first_edge(keyword(hdu, "TLMIN", name), whole) for name in names)
    return Plane(first, second, _column_wcs(hdu, names), (x, y), whole_numbers=whole)


def _first_edge(lower_limit: Any, whole_numbers: bool) -> float:
    """The lower limit of a column of integers is the centre of its first pixel; of floats, its edge."""
    if not isinstance(lower_limit, int | float):
        return 0.5
    return math.floor(lower_limit + 0.5) - 0.5 if whole_numbers else lower_limit


def _column_wcs(hdu: Any, names: tuple[str, ...]) -> Cards:
    """The table's keywords for two columns, as those of an image."""
    numbers = [hdu.columns.names.index(name) + 1 for name in names]
    pairs = list(zip(names, numbers, strict=True))
    # XMM-Newton repeats the sky columns' keywords under REFX and REFY, which outlive filtering.
    spare = {f"T{key}{number}": f"REF{name.upper()}{key}" for key in _SCALING for name, number in pairs}
    given = {key: hdu.header[other] for key, other in spare.items() if other in hdu.header}
    given |= {key: hdu.header[key] for key in hdu.header if key.startswith(("TC", "TP"))}
    if not all(f"T{key}{number}" in given for key in ("CTYP", "CRPX", "CRVL") for number in numbers):
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Astropy reports each thing that it mends.
        wcs = WCS(given, keysel=["pixel"], colsel=numbers)
    sky = (wcs if numbers[0] < numbers[1] else wcs.swapaxes(0, 1)).wcs  # It sorts the columns.
    along = {"CTYPE": sky.ctype, "CUNIT": map(str, sky.cunit), "CRPIX": sky.crpix, "CRVAL": sky.crval}
    along |= {"CDELT": sky.get_cdelt()}
    if not np.array_equal(matrix := sky.get_pc(), np.eye(2)):
        along |= {"PC1_": matrix[0], "PC2_": matrix[1]}
    return _numbered(**along) | _frame(hdu.header)


def _numbered(**pairs: Any) -> Cards:
    """The cards of both axes, from a pair of values for each keyword."""
    return {f"{key}{axis}": value for key, pair in pairs.items() for axis, value in enumerate(pair, 1)}


def _frame(header: Any) -> Cards:
    frame = header.get("RADESYS") or header.get("RADECSYS")
    return {"RADESYS": frame.upper()} if frame else {}


def _projected(
    hdu: Any, names: tuple[str, ...], first: np.ndarray, second: np.ndarray, region: tuple[Amount, ...]
) -> Plane:
    kinds = [SKY_AXES.get(name.upper()) for name in names]
    if kinds not in (_EQUATORIAL, _GALACTIC):
        raise FormatError(f"{' and '.join(names)} are not a longitude and its latitude: check --columns")
    if any((hdu.columns[name].unit or "").lower().startswith("rad") for name in names):
        first, second = np.degrees(first), np.degrees(second)
    centre = [_degrees(amount) for amount in region[:2]] or _middle(first, second)
    if abs(centre[1]) > 90:
        raise FormatError(f"a latitude of {centre[1]:g} is past the pole: check --region")
    cards = _frame(hdu.header) if kinds == _EQUATORIAL else {}
    # One unit is a degree, and longitude grows to the left, as on the sky.
    types = [f"{kind}-{_PROJECTION}" for kind in kinds]
    cards |= _numbered(CTYPE=types, CRPIX=(0.0, 0.0), CRVAL=centre, CDELT=(-1.0, 1.0), CUNIT=("deg", "deg"))
    x, y = WCS(cards).wcs_world2pix(first, second, 1)
    if not np.isfinite(x + y).all():
        raise FormatError(f"its column {names[1]} holds values past 90 degrees: check --columns")
    return Plane(x, y, cards, (0.0, 0.0), projected_here=True)


def _middle(longitudes: np.ndarray, latitudes: np.ndarray) -> list[float]:
    """The mean direction, which is right across longitude 0 and at a pole."""
    longitudes, latitudes = np.radians(longitudes), np.radians(latitudes)
    x = (np.cos(latitudes) * np.cos(longitudes)).mean()
    y = (np.cos(latitudes) * np.sin(longitudes)).mean()
    z = np.sin(latitudes).mean()
    return [
        round(math.degrees(math.atan2(y, x)) % 360, 6),
        round(math.degrees(math.atan2(z, math.hypot(x, y))), 6),
    ]
