"""What a file says about the axes of an array, and what follows from it: their kinds and the pixel size."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

KINDS = {
    "X": "x",
    "Y": "y",
    "Z": "z",
    "T": "time",
    "C": "channel",
    "S": "colour",
    "E": "energy",
    "H": "lifetime",
    "P": "phase",
    "A": "angle",
    "R": "position",
}
"""The letter of each kind of axis, as tifffile has them, and its name where the file gives none.

E is any spectrum, of energy or of wavelength. Q is an axis of unknown kind.
"""


def _by_spelling(units: dict[float, str]) -> dict[str, float]:
    return {unit: size for size, spellings in units.items() for unit in spellings.split()}


_MICROMETRES = _by_spelling(
    {
        1e6: "m meter metre",
        1e4: "cm centimeter centimetre",
        1e3: "mm millimeter millimetre",
        1.0: "um \u03bcm \\u00b5m micron micrometer micrometre",  # ImageJ escapes the micro sign.
        1e-3: "nm nanometer nanometre",
        1e-4: "\u00e5 \\u00c5 angstrom",
        1e-6: "pm picometer picometre",
    }
)
_SECONDS = _by_spelling(
    {
        3600.0: "h hr hour",
        60.0: "min minute",
        1.0: "s sec second",
        1e-3: "ms msec millisecond",
        1e-6: "us \u03bcs microsecond",
        1e-9: "ns nanosecond",
        1e-12: "ps picosecond",
    }
)
_UNITS = {"T": _SECONDS} | dict.fromkeys("XYZ", _MICROMETRES)
_LONGEST_SYMBOL = 3
_UNNAMED = "QIM"  # Besides Q, tifffile has I for a sequence of pages and M for the tiles of a mosaic.
# Tried in this order on a name's words, so that "X-ray energy" is not taken for x.
_NAMES = {
    "E": r"ener\w*|enrg|wave\w*|awav|freq\w*|spectr\w*|lambda|\u03bb|eband|velo\w*|vrad|vopt|e",
    "H": r"lifetime|decay|tcspc|microtime|dtime",
    "T": r"times?|frames?|t",
    "C": r"channels?|c",
    "S": r"colou?r|rgb|s",
    "X": r"[kq]?x|width|columns?|cols?|ra|[geh]lon",
    "Y": r"[kq]?y|height|rows?|dec|[geh]lat",
    "Z": r"z|depth",
    "P": r"phase",
    "A": r"angle",
    "R": r"position",
}
_STEP_TOLERANCE = 0.05  # Of a step: the positions that motors report miss an even grid by about this much.


@dataclass(frozen=True, eq=False)
class Label:
    """One axis in the file's own words."""

    name: str = ""
    unit: str = ""
    values: np.ndarray | None = None
    """The coordinate of each index."""

    @classmethod
    def even(cls, name: str, length: int, step: float, unit: str, start: float = 0.0) -> "Label":
        return cls(name, unit, float(start) + float(step) * np.arange(length))

    @property
    def step(self) -> float | None:
        """The distance between coordinates, if they are evenly spaced."""
        if self.values is None or len(self.values) < 2:
            return None
        values = self.values.astype(float)
        step = (values[-1] - values[0]) / (len(values) - 1)
        deviation = np.abs(values - values[0] - step * np.arange(len(values))).max()
        return float(step) if step and deviation <= _STEP_TOLERANCE * abs(step) else None

    @property
    def kind(self) -> str:
        """The letter that the name or the unit suggests."""
        words = re.split(r"[\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name).lower())
        if re.fullmatch(r"[kmgt]?ev|cm\^?-1|1/cm", self.unit.lower()):
            return "E"
        for letter, pattern in _NAMES.items():
            # A lone letter counts only as the whole name, or beside others for a direction: "stage_x".
            telling = [word for word in words if len(word) > 1 or len(self.name) == 1 or letter in "XYZ"]
            if any(re.fullmatch(pattern, word) for word in telling):
                return letter
        return "T" if unit_size(self.unit, "T") else "Q"


def unit_size(unit: object, letter: str) -> float | None:
    """`unit` in seconds for T, in micrometres for X, Y and Z, and None if it is no such unit."""
    table = _UNITS.get(letter, {})
    spelt = unicodedata.normalize("NFKC", str(unit)).strip("[] ").replace("_", "").lower()
    if len(spelt) > _LONGEST_SYMBOL:  # "microns" is a plural, but "ms" is no plural of "m".
        spelt = spelt.removesuffix("s")
    return table.get(spelt)


def with_unnamed_as(letters: str, spare: str) -> str:
    """`letters` with the unnamed axes, from the innermost outwards, given those of `spare` that are free."""
    free = [letter for letter in spare if letter not in letters]
    named = [free.pop(0) if letter in _UNNAMED and free else letter for letter in reversed(letters)]
    return "".join(reversed(named))


def letters_of(kinds: Sequence[str], shape: Sequence[int], image: Sequence[int] | None = None) -> str:
    """A letter for each axis, with one Y and one X. `image` gives their places, if the file does."""
    places = list(image or _image_places(kinds, shape))
    if kinds[places[0]] == "X" and kinds[places[1]] == "Y":
        places.reverse()
    # No letter may stand twice, and Y and X are given out below.
    letters = ["Q" if kind in "YX" or kind in kinds[:axis] else kind for axis, kind in enumerate(kinds)]
    for place, letter in zip(places, "YX", strict=True):
        if kinds[place] in "EHTC":
            warnings.warn(
                f"axis {place} ({KINDS[kinds[place]]}) is smoothed as a side of the image, since the file "
                "has no two axes of space: pass --image-axes to choose others",
                stacklevel=2,
            )
        letters[place] = letter
    return "".join(letters)


def _image_places(kinds: Sequence[str], shape: Sequence[int]) -> list[int]:
    """The last two long axes among those named y and x, else those that may be space, else all."""
    long = [axis for axis, length in enumerate(shape) if length > 1]
    choices = ([axis for axis in long if kinds[axis] in allowed] for allowed in ("YX", "YXZQ"))
    return next((choice for choice in choices if len(choice) >= 2), long)[-2:]


def spacing_of(letters: str, labels: Sequence[Label]) -> dict[str, float]:
    """Steps in micrometres and seconds, for the axes that have an even one in a known unit."""
    return {
        letter: abs(label.step) * size
        for letter, label in zip(letters, labels, strict=True)
        if (size := unit_size(label.unit, letter)) and label.step and label.kind != "E"
    }
