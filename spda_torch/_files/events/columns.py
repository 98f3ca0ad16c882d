"""Finding and reading the columns of position and energy in an event list."""

from typing import Any

import numpy as np

from ..errors import FormatError

_SKY_COLUMNS = (("X", "Y"), ("RA", "DEC"), ("L", "B"), ("GLON", "GLAT"))
ENERGY_COLUMNS = ("ENERGY", "PI", "PHA")
SKY_AXES = {"RA": "RA--", "DEC": "DEC-", "L": "GLON", "B": "GLAT", "GLON": "GLON", "GLAT": "GLAT"}
"""The type of WCS axis for each column that holds an angle."""


def keyword(hdu: Any, prefix: str, name: str, default: Any = None) -> Any:
    """A keyword of the column `name`, such as TLMIN3."""
    return hdu.header.get(f"{prefix}{hdu.columns.names.index(name) + 1}", default)


def is_angle(hdu: Any, name: str) -> bool:
    return name.upper() in SKY_AXES and not keyword(hdu, "TCRPX", name)


def sky_names(hdu: Any, asked: tuple[str, ...]) -> tuple[str, ...]:
    """The two columns of position, as the list spells them: those `asked` for, or else the usual ones."""
    spelt = {name.upper(): name for name in hdu.columns.names}
    for pair in [asked] if asked else _SKY_COLUMNS:
        if all(name.upper() in spelt for name in pair):
            return tuple(spelt[name.upper()] for name in pair)
    lacking = " and ".join(asked) or "of sky position"
    raise FormatError(
        f"is an event list without the columns {lacking}: give --columns two of {', '.join(spelt.values())}"
    )


def energy_name(hdu: Any) -> str | None:
    spelt = {name.upper(): name for name in hdu.columns.names}
    return next((spelt[name] for name in ENERGY_COLUMNS if name in spelt), None)


def read(hdu: Any, name: str) -> np.ndarray:
    """A column in double precision, NaN where it is null or outside the range that its header allows."""
    column, stored = hdu.columns[name], hdu.data[name]
    if stored.ndim != 1 or stored.dtype.kind not in "uif":
        raise FormatError(f"its column {name} does not hold one number for each event: check --columns")
    values = np.array(stored, np.float64)
    if isinstance(column.null, int):
        values[values == column.null * (column.bscale or 1) + (column.bzero or 0)] = np.nan
    if not is_angle(hdu, name):  # Longitudes may run from -180 whatever the header says.
        low, high = (keyword(hdu, key, name) for key in ("TLMIN", "TLMAX"))
        if isinstance(low, int | float) and isinstance(high, int | float) and low < high:
            values[(values < low) | (values > high)] = np.nan
    return values
