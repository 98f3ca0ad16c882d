"""Sorting events into bands of energy, and describing those bands in FITS."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units

from ..._detector.warning import warn
from ..errors import FormatError
from ..standard.fits_headers import fits
from . import columns
from .binning import Amount, Binning

_MANY_CHANNELS = 100  # In a band this wide, one channel more or less does not show.


@dataclass(frozen=True)
class Bands:
    edges: np.ndarray
    unit: str
    indices: np.ndarray
    """The band of each event. It is out of range for an event that is in none."""
    spacing: str = ""
    """Either "linear" or "log", if a formula gives the edges."""

    def cards(self) -> dict[str, Any]:
        """The WCS of a cube's third axis."""
        if not self.spacing:  # The axis counts rows of EBOUNDS.
            return {"CTYPE3": "EBAND", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0}
        low, high = self.edges[:2]
        if self.spacing == "log":
            # The standard's ENER must be in a unit of energy; channels are not.
            is_energy = units.Unit(self.unit, parse_strict="silent").is_equivalent("eV")
            kind, centre = "ENER-LOG" if is_energy else "CHAN-LOG", math.sqrt(low * high)
            step = centre * math.log(high / low)
        else:
            kind, centre, step = "ENERGY", (low + high) / 2, high - low
        return {"CTYPE3": kind, "CRPIX3": 1.0, "CRVAL3": centre, "CDELT3": step, "CUNIT3": self.unit}

    def table(self) -> Any:
        made = [
            fits.Column("CHANNEL", "J", array=np.arange(1, len(self.edges))),
            fits.Column("E_MIN", "D", self.unit, array=self.edges[:-1]),
            fits.Column("E_MAX", "D", self.unit, array=self.edges[1:]),
        ]
        return fits.BinTableHDU.from_columns(made, name="EBOUNDS")


def sort_into_bands(hdu: Any, kept: np.ndarray, binning: Binning) -> Bands:
    """The bands that `binning` asks for, of the events of `hdu` where `kept` is true."""
    if (name := columns.energy_name(hdu)) is None:
        usual = ", ".join(columns.ENERGY_COLUMNS)
        raise FormatError(f"has no column {usual}: leave out --energy and --energy-bins")
    energies, unit = columns.read(hdu, name)[kept], hdu.columns[name].unit or ""
    edges = _edges(energies, name, unit, binning)
    spacing = "" if isinstance(binning.bands, tuple) else "log" if binning.logarithmic else "linear"
    known = energies[~np.isnan(energies)]
    if binning.bands and np.diff(edges).min() < _MANY_CHANNELS and (known == known.round()).all():
        edges = _between_channels(edges, spacing == "linear", name)
        spacing = spacing.replace("log", "")
    # The last band includes its upper edge, as in numpy.histogram.
    indices = np.searchsorted(edges, energies, "right") - 1 - (energies == edges[-1])
    return Bands(edges, unit, indices, spacing)


def _between_channels(edges: np.ndarray, equal: bool, name: str) -> np.ndarray:
    """Edges that cut no whole-number channel, or a flat spectrum would become a comb."""
    snapped = np.append(np.ceil(edges[:-1]) - 0.5, np.floor(edges[-1]) + 0.5)
    channels, asked = int(snapped[-1] - snapped[0]), len(edges) - 1
    if equal and channels:
        width = max(1, channels // asked)
        count, spare = divmod(channels, width)
        if spare or count != asked:
            warn(
                f"{channels} whole channels of {name} do not make {asked} even bands: made {count} of "
                f"{width} each{f', without the last {spare}' if spare else ''}; --energy sets another range"
            )
        return snapped[0] + width * np.arange(count + 1)
    if not np.diff(snapped).all():
        raise FormatError(f"a band would hold no whole channel of {name}: ask for fewer or wider ones")
    return snapped


def _in_unit(amount: Amount, name: str, unit: str) -> float:
    if not amount.unit:
        return amount.value
    try:
        # Rounded, or 0.3 keV would differ in its last digit from the events at exactly 300 eV.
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
        count = binning.bands if isinstance(binning.bands, int) else 1
        edges = (np.geomspace if binning.logarithmic else np.linspace)(low, high, count + 1)
    if not (np.diff(edges) > 0).all():
        raise FormatError(
            f"energies must rise, but are {edges[0]:g} to {edges[-1]:g} {unit}: check their order"
        )
    return edges
