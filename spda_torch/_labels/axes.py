"""What an axis is, from its name and its unit, and what follows: the image's axes and the pixel size."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._detector.warning import warn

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
        86400.0: "d day",
        3600.0: "h hr hour",
        60.0: "min minute",
        1.0: "s sec second",
        1e-3: "ms msec millisecond",
        1e-6: "us \u03bcs microsecond",
        1e-9: "ns nanosecond",
        1e-12: "ps picosecond",
    }
)
_ELECTRONVOLTS = {"ev": 1.0, "kev": 1e3, "mev": 1e6, "gev": 1e9, "tev": 1e12}
_UNITS = {"T": _SECONDS} | dict.fromkeys("XYZ", _MICROMETRES)
_LONGEST_SYMBOL = 3
_UNNAMED = "QIM"  # Besides Q, tifffile has I for a sequence of pages and M for the tiles of a mosaic.
# Tried in this order on a name's words, so that "X-ray energy" is not taken for x.
_NAMES = {
    "E": r"ener\w*|enrg|wave\w*|awav|freq\w*|spectr\w*|lambda|\u03bb|e(band|loss)?|bands?"
    r"|[vf]elo\w*|vrad|[vz]opt|wavn",
    "H": r"lifetime|decay|tcspc|microtime|dtime|tof",
    "T": r"time(s|stamps?|points?)?|frames?|date(time)?|epoch|delay|utc|tai|mjd|t",
    "C": r"channels?|chan|ch|stokes|c",
    "S": r"colou?r|rgb|s",
    "X": r"[kq]?x|width|columns?|cols?|ra|[geh]?lon|longitude",
    "Y": r"[kq]?y|height|rows?|dec|[geh]?lat|latitude",
    "Z": r"z|depth|slices?",
    "P": r"phase",
    "A": r"angle",
    "R": r"position",
}
MOST_COLOURS = 4  # A last axis no longer than this may well be RGB or RGBA.
SAME_SIZE = 0.01  # Headers round a pixel's size, and a PSF that is off by less does no harm.
_STEP_TOLERANCE = 0.05  # Of a step: the positions that motors report miss an even grid by about this much.


@dataclass(frozen=True, eq=False)
class Label:
    """One axis in its owner's words."""

    name: str = ""
    unit: str = ""
    values: np.ndarray | None = None
    """The coordinate of each index."""
    letter: str = ""
    """Its kind, if something besides the name and the unit tells it."""
    placed: bool = True
    """False if only the step of `values` is known, and not where they start."""

    @classmethod
    def even(cls, name: str, length: int, step: float, unit: str, start: float | None = None) -> "Label":
        # Steps of 1 from 0, in no unit, are what libraries give an axis that nobody has calibrated.
        placed = start is not None and (unit, step, start) != ("", 1, 0)
        return cls(name, unit, float(start or 0) + float(step) * np.arange(length), placed=placed)

    @property
    def is_numeric(self) -> bool:
        return self.values is not None and self.values.dtype.kind in "uif"

    @property
    def only_indices(self) -> bool:
        return self.values is None or not (self.unit or (self.values != np.arange(len(self.values))).any())

    @property
    def span(self) -> str:
        """The first and last coordinates, in words."""
        ends = () if self.values is None else self.values[[0, -1]]
        span = " to ".join(f"{end:.6g}" if self.is_numeric else str(end) for end in ends)
        return f"{span} {self.unit}".strip()

    def unit_in(self, other: "Label") -> float:
        """This axis's unit in that of `other`. It is 1 if either has none, and NaN if they do not convert."""
        first, second = (_spelt(label.unit) for label in (self, other))
        for table in (_MICROMETRES, _SECONDS, _ELECTRONVOLTS):
            if first in table and second in table:
                return table[first] / table[second]
        return 1.0 if first == second or not (first and second) else np.nan

    def has_other_step(self, other: "Label") -> bool:
        """Whether both axes give a step, other than that of bare indices, and the two differ in size."""
        if not (self.step and other.step) or self.only_indices or other.only_indices:
            return False
        ratio = abs(self.step * self.unit_in(other) / other.step)
        return bool(self.unit) == bool(other.unit) and not abs(ratio - 1) <= SAME_SIZE

    @property
    def step(self) -> float | None:
        """The distance between coordinates, if they are evenly spaced."""
        if self.values is None or not self.is_numeric or len(self.values) < 2:
            return None
        values = self.values.astype(float)
        step = (values[-1] - values[0]) / (len(values) - 1)
        deviation = np.abs(values - values[0] - step * np.arange(len(values))).max()
        return float(step) if step and deviation <= _STEP_TOLERANCE * abs(step) else None

    @property
    def kind(self) -> str:
        """The letter that the name or the unit suggests."""
        if self.letter:
            return self.letter
        if re.fullmatch(r"[kmgt]?(ev|hz)|cm\^?-1|1/cm", _spelt(self.unit)):
            return "E"
        named = _kind_of_name(self.name)
        # Programs call axes x, y and z until told otherwise, so a unit of time says more.
        return "T" if named in "XYZQ" and unit_size(self.unit, "T") else named


def _kind_of_name(name: str) -> str:
    words = re.split(r"[\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    for letter, pattern in _NAMES.items():
        # A lone letter counts only as the whole name, or beside others for a direction: "stage_x".
        telling = [word for word in words if len(word) > 1 or len(name) == 1 or letter in "XYZ"]
        if any(re.fullmatch(pattern, word) for word in telling):
            return letter
    return "Q"


def _spelt(unit: object) -> str:
    spelt = re.sub(r" since .*|[][_ ]", "", unicodedata.normalize("NFKC", str(unit)).lower())
    # "microns" is a plural, but "ms" is no plural of "m".
    return spelt.removesuffix("s") if len(spelt) > _LONGEST_SYMBOL else spelt


def unit_size(unit: object, letter: str) -> float | None:
    """`unit` in seconds for T, in micrometres for X, Y and Z, and None if it is no such unit."""
    return _UNITS.get(letter, {}).get(_spelt(unit))


def with_unnamed_as(letters: str, spare: str) -> str:
    """`letters` with the unnamed axes, from the innermost outwards, given those of `spare` that are free."""
    free = [letter for letter in spare if letter not in letters]
    named = [free.pop(0) if letter in _UNNAMED and free else letter for letter in reversed(letters)]
    return "".join(reversed(named))


def letters_of(kinds: Sequence[str], shape: Sequence[int], image: Sequence[int] | None = None) -> str:
    """A letter for each axis, with one Y and one X. `image` gives their places, if the file does."""
    places = list(image or image_places(kinds, shape))
    warn_of_sides(kinds, places, "pass --image-axes to choose others")
    if kinds[places[0]] == "X" and kinds[places[1]] == "Y":
        places.reverse()
    # No letter may stand twice, and Y and X are given out below.
    letters = ["Q" if kind in "YX" or kind in kinds[:axis] else kind for axis, kind in enumerate(kinds)]
    for place, letter in zip(places, "YX", strict=True):
        letters[place] = letter
    return "".join(letters)


def image_places(kinds: Sequence[str], shape: Sequence[int], taken: Collection[int] = ()) -> list[int]:
    """The last two long axes among those named y and x, else those that may be space, else all."""
    free = [axis for axis in range(len(shape)) if axis not in taken]
    long = [axis for axis in free if shape[axis] > 1]
    choices = [[axis for axis in long if kinds[axis] in allowed] for allowed in ("YX", "YXZQ", "YXZQPAR")]
    return next((choice for choice in (*choices, long) if len(choice) >= 2), free)[-2:]


def channel_place(kinds: Sequence[str], others: Sequence[int], width: int) -> int | None:
    """Which of the `others`, the axes besides the image and the joint one, to pass as `channel_axis`.

    For narrow images any will do, or `denoise` would ask whether their width is the channels.
    """
    named = [axis for axis in others if kinds[axis] in "CS"]
    return next(iter(named or (others if width <= MOST_COLOURS else ())), None)


def warn_of_sides(kinds: Sequence[str], image: Sequence[int], remedy: str) -> None:
    """Say so if one of the `image` axes is not space."""
    for place in image:
        if kinds[place] in "EHTCS":
            warn(f"axis {place} ({KINDS[kinds[place]]}) is smoothed as a side of the image: {remedy}")


def signal_kinds(labels: Sequence[Label], inner: Sequence[int]) -> tuple[list[str], list[int] | None]:
    """The kinds of a HyperSpy signal's axes, and its `inner` (signal) axes if they are a picture."""
    kinds = [label.kind for label in labels]
    if len(inner) == 1 and kinds[inner[0]] in "YXQ" and len(labels) > 2:
        kinds[inner[0]] = "E"  # A lone signal axis is a spectrum.
    return kinds, list(inner) if len(inner) == 2 and all(kinds[axis] in "YXQ" for axis in inner) else None


def signal_label(axis: dict[str, Any], length: int) -> Label:
    """The label of an axis, as HyperSpy and RosettaSciIO describe one."""
    name, unit = (value if isinstance(value := axis.get(key), str) else "" for key in ("name", "units"))
    unit = unit.strip("[] ")
    if np.shape(axis.get("axis", ())) == (length,):
        return Label(name, unit, np.asarray(axis["axis"]))
    if axis.get("scale") is None:
        return Label(name, unit)
    return Label.even(name, length, axis["scale"], unit, axis.get("offset") or 0)


def spacing_of(letters: str, labels: Sequence[Label]) -> dict[str, float]:
    """Steps in micrometres and seconds, for the axes that have an even one in a known unit."""
    return {
        letter: abs(label.step) * size
        for letter, label in zip(letters, labels, strict=True)
        if (size := unit_size(label.unit, letter)) and label.step and label.kind != "E"
    }
