"""The pixel sizes and channel names that microscopes put in private TIFF tags, as tifffile decodes them."""

import warnings
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

from spda_torch._files.axes import Label

_FEI_SEM, _FEI_TEM, _ZEISS_SEM, _ZEISS_LSM = (34682, 34680), 34683, 34118, 34412
OLYMPUS_SIS = 33560
# DigitalMicrograph numbers these for columns, then rows, then pages.
_DM_UNIT, _DM_STEP, _DM_VALUE_SCALE = 65003, 65009, 65025
_ZEISS_REFERENCE_WIDTH = 1024  # The header's own pixel size is for an image of this width.
_LSM_NO_DEPTH = 1e-12  # Metres: a single plane has a placeholder far below this.

Steps = dict[str, tuple[float, str]]
"""A step and its unit for each letter. I stands for the pages, whatever they are."""


def _fei_sem(page: Any) -> Steps:
    found: dict[str, Any] = next((page.tags[code].value for code in _FEI_SEM if code in page.tags), {})
    if (bar := page.imagelength - found.get("Image", {}).get("ResolutionY", page.imagelength)) > 0:
        warnings.warn(
            f"its last {bar} rows are the microscope's data bar, not counts: crop them, or pass a --mask",
            stacklevel=2,
        )
    scan = found.get("Scan", {})
    return {
        key: (scan[name], "m") for key, name in (("X", "PixelWidth"), ("Y", "PixelHeight")) if name in scan
    }


def _fei_tem(page: Any) -> Steps:
    text = page.tags.valueof(_FEI_TEM, "")
    if not isinstance(text, str) or not text.lstrip().startswith("<"):
        return {}
    root = ElementTree.fromstring(text)
    sizes = {letter: root.find(f".//{{*}}PixelSize/{{*}}{letter}") for letter in "XY"}
    return {
        letter: (float(size.text or 0), size.get("unit", "m"))
        for letter, size in sizes.items()
        if size is not None
    }


def _zeiss_sem(page: Any) -> Steps:
    found = page.tags.valueof(_ZEISS_SEM, {})
    if len(unnamed := found.get("", ())) > 3:  # In SI units, and with more digits than the named ones.
        return dict.fromkeys("XY", (unnamed[3] * _ZEISS_REFERENCE_WIDTH / page.imagewidth, "m"))
    named = found.get("ap_image_pixel_size") or found.get("ap_pixel_size")
    return dict.fromkeys("XY", named[1:3]) if named else {}


def _zeiss_lsm(page: Any) -> Steps:
    found = page.tags.valueof(_ZEISS_LSM, {})
    sizes = {letter: found.get(f"VoxelSize{letter}", 0) for letter in "XYZ"}
    steps = {letter: (size, "m") for letter, size in sizes.items() if size > _LSM_NO_DEPTH}
    return steps | {"T": (found.get("TimeIntervall", 0), "s")}


def _olympus(page: Any) -> Steps:
    found = page.tags.valueof(OLYMPUS_SIS)
    if not isinstance(found, dict):
        return {}
    return {letter: (found.get(f"pixelsize{letter.lower()}", 0), "m") for letter in "XY"}


def _digital_micrograph(page: Any) -> Steps:
    tags = page.tags
    if not isinstance(tags.valueof(_DM_STEP), float):  # Other software has other uses for these numbers.
        return {}
    warn_of_value_scale(tags.valueof(_DM_VALUE_SCALE, 1))
    units = {letter: tags.valueof(_DM_UNIT + place) for place, letter in enumerate("XYI")}
    return {
        letter: (tags.valueof(_DM_STEP + place, 0), unit)
        for place, (letter, unit) in enumerate(units.items())
        if unit and isinstance(unit, str)
    }


def warn_of_value_scale(scale: float) -> None:
    if scale > 0 and scale != 1:
        warnings.warn(
            f"DigitalMicrograph shows its values times {scale:g}, but they are read as stored: "
            f"if that gives electrons, pass --gain {1 / scale:.6g}",
            stacklevel=2,
        )


_VENDORS: dict[str, Callable[[Any], Steps]] = {
    "FEI": _fei_sem,
    "Thermo Fisher": _fei_tem,
    "Zeiss": _zeiss_sem,
    "Zeiss LSM": _zeiss_lsm,
    "Olympus": _olympus,
    "DigitalMicrograph": _digital_micrograph,
}


def labels(page: Any, axes: str, shape: tuple[int, ...]) -> tuple[Label, ...]:
    """The coordinates along `axes` that a vendor's tags give, or nothing."""
    for vendor, read in _VENDORS.items():
        try:
            steps = {letter: (float(step), unit) for letter, (step, unit) in read(page).items() if step}
        except (AttributeError, TypeError, ValueError, ElementTree.ParseError):
            warnings.warn(
                f"its {vendor} tag is not understood, so no pixel size is taken from it", stacklevel=2
            )
            continue
        if steps.keys() & set(axes):
            return tuple(
                Label.even("", length, *steps[letter]) if letter in steps else Label()
                for letter, length in zip(axes, shape, strict=True)
            )
    return ()


def lsm_channels(page: Any) -> tuple[str, ...]:
    """The names of an LSM's channels. Those of a spectral scan are their wavelengths."""
    found = page.tags.valueof(_ZEISS_LSM)
    colours = found.get("ChannelColors") if isinstance(found, dict) else None
    return tuple(colours.get("ColorNames", ())) if isinstance(colours, dict) else ()
