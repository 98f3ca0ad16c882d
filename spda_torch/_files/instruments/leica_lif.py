"""Leica LIF, through liffile."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ..._extras import require
from ..._labels.axes import Label
from ..errors import FormatError, heeding_log
from ..image import Image
from ..reader import Candidate, Options, Rank

liffile = require("liffile", "lif", "LIF")

# liffile's letters, with the name, the kind and the unit of each.
_DIMENSIONS = {
    **{letter: (letter.lower(), letter, "m") for letter in "XYZ"},
    "T": ("time", "T", "s"),
    "C": ("channel", "C", ""),
    "S": ("colour", "S", ""),
    "M": ("tile", "R", ""),
    "A": ("rotation", "A", ""),
    "\u03bb": ("wavelength", "E", "m"),
    "\u039b": ("excitation", "E", "m"),
}


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    with heeding_log("liffile"), liffile.LifFile(path) as file:
        yield [
            Candidate(
                (str(index), image.path, image.name),
                None if _is_photon_stream(image) else tuple(image.shape),
                partial(_load, image),
                Rank.MINOR if _is_photon_stream(image) else Rank.NORMAL,
            )
            for index, image in enumerate(file.images)
        ]


def _is_photon_stream(image: Any) -> bool:
    return isinstance(image, liffile.LifFlimImage)


def _load(image: Any) -> Image:
    if _is_photon_stream(image):
        raise FormatError("holds FLIM photons in Leica's closed encoding: export them from LAS X as PTU")
    described = [_DIMENSIONS.get(letter, (letter, "Q", "")) for letter in image.dims]
    labels = [
        Label(name, unit, image.coords.get(letter) if unit else None)
        for letter, (name, _, unit) in zip(image.dims, described, strict=True)
    ]
    return Image.labelled(image.asarray(), labels, [kind for _, kind, _ in described])
