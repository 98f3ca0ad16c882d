"""The pixel sizes and channel names that microscopes put in private TIFF tags, as tifffile decodes them."""

from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..._detector.warning import warn
from ..._labels.axes import Label

_FEI_SEM, _FEI_TEM, _ZEISS_SEM, _ZEISS_LSM = (34682, 34680), 34683, 34118, 34412
OLYMPUS_SIS = 33560
# DigitalMicrograph numbers these for columns, then rows, then pages.
_DM_UNIT, _DM_STEP, _DM_VALUE_SCALE = 65003, 65009, 65025
_ZEISS_REFERENCE_WIDTH = 1024  # The header's own pixel size is for an image of this width.
_LSM_NO_DEPTH = 1e-12  # Metres: a single plane has a placeholder far below this.

Steps = dict[str, tuple[Any, str]]
"""A step, or all the coordinates, and the unit for each letter. I stands for the pages, whatever they are."""


def _fei_sem(page: Any) -> Steps:
    found: dict[str, Any] = next((page.tags[code].value for code in _FEI_SEM if code in page.tags), {})
    if (bar := page.imagelength - found.get("Image", {}).get("ResolutionY", page.imagelength)) > 0:
        warn(f"its last {bar} rows are the microscope's data bar, not counts: crop them, or pass a --mask")
    scan = found.get("Scan", {})
    return {"X": (scan.get("PixelWidth"), "m"), "Y": (scan.get("PixelHeight"), "m")}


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
    return steps | {"T": (found.get("TimeIntervall") or found.get("TimeStamps", 0), "s")}


def _metamorph(page: Any) -> Steps:
    found = page.parent.stk_metadata or {}
    unit = found.get("CalibrationUnits", "") if found.get("SpatialCalibration") else ""
    steps = {letter: (found.get(f"{letter}Calibration", 0), unit) for letter in "XY" if unit}
    return steps | {"Z": (found.get("ZDistance", [0])[0], "um"), "T": (found.get("TimeCreated", 0), "ms")}


def _micro_manager_summary(page: Any) -> dict[str, Any]:
    return dict((page.parent.micromanager_metadata or {}).get("Summary") or {})


def _micro_manager(page: Any) -> Steps:
    found = _micro_manager_summary(page)
    steps = dict.fromkeys("XY", (found.get("PixelSize_um", 0), "um"))
    return steps | {"Z": (found.get("z-step_um", 0), "um"), "T": (found.get("Interval_ms", 0), "ms")}


def _fluoview(page: Any) -> Steps:
    axes = (page.parent.fluoview_metadata or {}).get("Dimensions", ())
    return {name[:1].upper(): (step, unit) for name, _, _, step, unit in axes if name[:1].upper() in "XYZT"}


def _scanimage(page: Any) -> Steps:
    found = (page.parent.scanimage_metadata or {}).get("FrameData", {})
    # Its pages run over channels and slices too, and may be means of several frames.
    if "SI.hRoiManager.scanFramePeriod" in found:
        warn("ScanImage's pixel size and frame interval are not read: left out")
    return {}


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
        warn(
            f"DigitalMicrograph shows its values times {scale:g}, but they are read as stored: "
            f"if that gives electrons, pass --gain {1 / scale:.6g}"
        )


_VENDORS: dict[str, Callable[[Any], Steps]] = {
    "FEI": _fei_sem,
    "Thermo Fisher": _fei_tem,
    "Zeiss": _zeiss_sem,
    "Zeiss LSM": _zeiss_lsm,
    "Olympus": _olympus,
    "FluoView": _fluoview,
    "MetaMorph": _metamorph,
    "Micro-Manager": _micro_manager,
    "ScanImage": _scanimage,
    "DigitalMicrograph": _digital_micrograph,
}


def labels(page: Any, axes: str, shape: tuple[int, ...]) -> tuple[Label, ...]:
    """The coordinates along `axes` that a vendor's tags give, or nothing."""
    for vendor, read in _VENDORS.items():
        try:
            steps = read(page)
            found = tuple(
                _label(size, *steps.get(key, (0, ""))) for key, size in zip(axes, shape, strict=True)
            )
        except (AttributeError, TypeError, ValueError, ElementTree.ParseError):
            warn(f"its {vendor} tag is not understood, so no pixel size is taken from it")
            continue
        if any(label.values is not None for label in found):
            return found
    return ()


def _label(length: int, given: Any, unit: str) -> Label:
    if np.ndim(given):
        return Label("", unit, np.asarray(given, float), placed=False) if len(given) == length else Label()
    return Label.even("", length, given, unit) if given and float(given) else Label()


def channels(page: Any) -> tuple[str, ...]:
    """The names of the channels. Those of an LSM's spectral scan are their wavelengths."""
    found = page.tags.valueof(_ZEISS_LSM)
    colours = found.get("ChannelColors") if isinstance(found, dict) else None
    names = (
        colours.get("ColorNames")
        if isinstance(colours, dict)
        else _micro_manager_summary(page).get("ChNames")
    )
    return tuple(map(str, names or ()))
