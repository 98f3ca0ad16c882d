"""Parsing the values of flags. A bad one is a usage error, raised before any file is opened."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path

from spda_torch._files import suffix_of
from spda_torch._files.events.binning import Amount

_ENERGY_UNITS = ("eV", "keV", "MeV", "GeV", "TeV")
_NUMBER = re.compile(r"[-+.\deE]+")
_ANGLE_UNITS = ("deg", "arcmin", "arcsec")


def number(kind: type, wanted: str, low: float, high: float = math.inf) -> Callable[[str], float]:
    """A parser of numbers strictly between `low` and `high`. `wanted` describes them in its error."""

    def parse(text: str) -> float:
        try:
            if low < (value := kind(text)) < high:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return parse


positive = number(float, "a positive number", 0)


def path(text: str) -> Path:
    return Path(text).expanduser()


def number_or_file(wanted: str, low: float) -> Callable[[str], float | Path]:
    as_number = number(float, f"{wanted}, or an image file", low)

    def is_file(text: str) -> bool:
        return bool(suffix_of(Path(text))) or (path(text).is_file() and not _NUMBER.fullmatch(text))

    return lambda text: path(text) if is_file(text) else as_number(text)


def pair(text: str) -> tuple[str, ...]:
    parts = tuple(part.strip() for part in text.split(","))
    if len(parts) != 2 or not all(parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not two names with a comma between them")
    return parts


def _amounts(text: str, units: tuple[str, ...], example: str) -> tuple[Amount, ...]:
    spelt = {unit.lower(): unit for unit in ("", *units)}
    amounts = []
    for part in re.split("[,:]", text):
        found = re.fullmatch(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?) *([a-z]*)", part.strip().lower())
        if not found or found[2] not in spelt or not math.isfinite(float(found[1])):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not like {example}; a number may end in {', '.join(units)}"
            )
        amounts.append(Amount(float(found[1]), spelt[found[2]]))
    return tuple(amounts)


def _sharing_the_last_unit(amounts: tuple[Amount, ...]) -> tuple[Amount, ...]:
    return tuple(Amount(value, unit or amounts[-1].unit) for value, unit in amounts)


def energy_range(text: str) -> tuple[Amount, ...]:
    if len(amounts := _amounts(text, _ENERGY_UNITS, "0.5:7keV")) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a lowest and a highest energy, like 0.5:7keV")
    return _sharing_the_last_unit(amounts)


def energy_bins(text: str) -> tuple[int | tuple[Amount, ...], bool]:
    """A number of bands or their edges, and whether a number of them are of equal ratio."""
    if found := re.fullmatch(r"([1-9]\d*)(log)?", text.lower()):
        return int(found[1]), bool(found[2])
    if len(edges := _amounts(text, _ENERGY_UNITS, "8, 8log or 0.5,1.2,2,7keV")) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number of bands nor a list of their edges")
    return _sharing_the_last_unit(edges), False


def region(text: str) -> tuple[Amount, ...]:
    amounts = _amounts(text, _ANGLE_UNITS, "4096,4096,512 or 148.96deg,69.68deg,2arcmin")
    if len(amounts) not in (3, 4) or min(side.value for side in amounts[2:]) <= 0:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a centre and a size: X,Y,WIDTH or X,Y,WIDTH,HEIGHT"
        )
    return _sharing_the_last_unit(amounts[:2]) + _sharing_the_last_unit(amounts[2:])
