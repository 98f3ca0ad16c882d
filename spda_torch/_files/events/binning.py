"""The user's choices for making an image of an event list. Free of astropy, so that flags parse at once."""

from dataclasses import dataclass
from typing import NamedTuple


class Amount(NamedTuple):
    value: float
    unit: str = ""
    """Empty for the unit of the event list's own column."""


@dataclass(frozen=True)
class Binning:
    size: float
    """The side of a pixel, in the unit of the sky columns."""
    columns: tuple[str, ...] = ()
    """The two sky columns, if not the usual ones."""
    region: tuple[Amount, ...] = ()
    """A rectangle: the two coordinates of its centre, its width and, unless it is square, its height."""
    energy: tuple[Amount, ...] = ()
    """The lowest and highest energy kept."""
    bands: int | tuple[Amount, ...] = ()
    """For a cube: how many bands of energy, or their edges."""
    logarithmic: bool = False
    """Whether a number of bands are of equal ratio, not of equal width."""
