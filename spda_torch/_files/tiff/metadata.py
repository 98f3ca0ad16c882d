"""What a TIFF says about itself: in its standard tags, in ImageJ's description and in OME-XML."""

from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ..._detector.warning import warn
from ..._labels.axes import Label, spacing_of, unit_size

# The values of TIFF's tags for orientation, photometric interpretation and resolution unit.
_UPRIGHT, _WHITE_IS_ZERO, _INCH, _CENTIMETRE = 1, 0, 2, 3
_STRAIGHT_LINE = 0  # Among ImageJ's calibration functions.
_OME_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_MODULO = {"lifetime": "H", "lambda": "E", "angle": "A", "phase": "P"}
# Display ranges and overlays are left out, as they describe the old values. Calibrations are applied.
_IMAGEJ_KEYS = (
    *("unit", "yunit", "zunit", "tunit", "spacing", "finterval", "fps"),
    *("xorigin", "yorigin", "zorigin", "mode", "Info", "Labels", "LUTs"),
)


@dataclass(frozen=True)
class Metadata:
    """Each field is in the form that `tifffile.imwrite` takes."""

    resolution: dict[str, Any] = field(default_factory=dict)
    imagej: dict[str, Any] = field(default_factory=dict)
    ome: dict[str, Any] = field(default_factory=dict)
    shaped: dict[str, Any] = field(default_factory=dict)
    orientation: int = _UPRIGHT
    """Which way up viewers show the stored rows."""
    inverted: bool = False
    """Whether viewers show zero as white."""
    colour_table: np.ndarray | None = None

    def other_unit(self) -> str:
        """The unit of a scale that is no length, such as 1/nm, or an empty string."""
        unit = str(self.imagej.get("unit") or self.ome.get("PhysicalSizeXUnit") or "pixel")
        return "" if unit.startswith("pixel") or unit_size(unit, "X") else unit

    def only_in_tiff(self) -> tuple[str, ...]:
        """In words, the tags that change how the picture is shown, and a scale that is no length."""
        turned = self.orientation != _UPRIGHT
        parts = {
            "the orientation tag, so the result will be shown turned or mirrored": turned,
            "the tag that shows zero as white": self.inverted,
            "the colour table": self.colour_table is not None,
            f"the scale in {self.other_unit()}": self.other_unit(),
        }
        return tuple(part for part, present in parts.items() if present)

    def channels(self) -> tuple[str, ...]:
        names = tuple(channel.get("Name", "") for channel in self.ome.get("Channel", ()))
        return names if any(names) else ()

    def spacing(self) -> dict[str, float]:
        """Steps in micrometres and seconds, for the axes whose unit is known."""
        steps: dict[str, tuple[Any, Any]] = {}
        # Dots per inch describe a print, so only centimetres count as a pixel size.
        unit = self.imagej.get("unit", "cm" if self.resolution.get("resolutionunit") == _CENTIMETRE else None)
        for axis, (pixels, length) in zip("XY", self.resolution.get("resolution", ()), strict=False):
            steps[axis] = (length / pixels, self.imagej.get(f"{axis.lower()}unit", unit))
        if self.imagej:
            steps["Z"] = (self.imagej.get("spacing"), self.imagej.get("zunit", unit))
            steps["T"] = (self.imagej.get("finterval"), self.imagej.get("tunit", "s"))
        for axis, key in _OME_STEPS.items():
            if key in self.ome:
                steps[axis] = (self.ome[key], self.ome.get(f"{key}Unit", "s" if axis == "T" else "um"))
        return {
            axis: abs(float(step)) * scale
            for axis, (step, name) in steps.items()
            if step and (scale := unit_size(name, axis))
        }


def ome_spacing(spacing: dict[str, float]) -> dict[str, Any]:
    """OME's default units are micrometres and seconds."""
    return {_OME_STEPS[axis]: step for axis, step in spacing.items()}


def read_metadata(file: tifffile.TiffFile, index: int) -> Metadata:
    """The metadata of series `index`."""
    series = file.series[index]
    page, tags = series.keyframe, series.keyframe.tags
    kept: dict[str, Any] = {
        "orientation": int(tags.valueof("Orientation") or _UPRIGHT),
        "inverted": tags.valueof("PhotometricInterpretation") == _WHITE_IS_ZERO,
        "colour_table": None if _is_grey(page.colormap) else page.colormap,
    }
    rationals = tuple(tags.valueof(name, (0, 0)) for name in ("XResolution", "YResolution"))
    if all(isinstance(pair, tuple) and len(pair) == 2 and all(pair) for pair in rationals):
        unit = tags.valueof("ResolutionUnit", _INCH)
        kept["resolution"] = {"resolution": rationals, "resolutionunit": unit}
    if (image := _ome_image(file, index)) is not None:
        return Metadata(**kept, ome=_ome(image))
    if series.kind == "imagej":
        found = file.imagej_metadata or {}
        imagej = {key: found[key] for key in _IMAGEJ_KEYS if key in found}
        return Metadata(**kept, imagej={"mode": "grayscale", **imagej})
    if series.kind == "shaped":
        found = (file.shaped_metadata or ())[index]
        stale = ("shape", "dtype", "truncated")
        return Metadata(**kept, shaped={key: found[key] for key in found if key not in stale})
    return Metadata(**kept, shaped={"description": page.description} if page.description else {})


def _is_grey(table: np.ndarray | None) -> bool:
    """Whether `table` runs from black to white, as a picture without one does."""
    return table is None or bool((table == table[0]).all() and (np.diff(table[0].astype(int)) > 0).all())


def calibrated(data: np.ndarray, imagej: dict[str, Any]) -> np.ndarray:
    """The values that ImageJ shows. It stores signed 16-bit images, for one, as the value plus 32768."""
    if "cf" not in imagej or data.dtype.kind != "u":  # ImageJ calibrates no other type.
        return data
    if imagej["cf"] != _STRAIGHT_LINE or not {"c0", "c1"} <= imagej.keys():
        warn(
            "its ImageJ value calibration is not a straight line, so it would not give photon counts: "
            "the stored values are used, and the calibration is left out"
        )
        return data
    intercept, slope = float(imagej["c0"]), float(imagej["c1"])
    if (intercept, slope, data.itemsize) == (-(2**15), 1, 2):
        return (data - np.uint16(2**15)).view(np.int16)
    if slope != 1:
        warn(
            f"read through its ImageJ calibration, {slope:g} times the stored value plus {intercept:g}: "
            f"if the stored values are the counts, pass --gain={slope:g} --offset={intercept:g}"
        )
    return data if (intercept, slope) == (0, 1) else intercept + slope * data.astype(np.float32)


def _ome_image(file: tifffile.TiffFile, index: int) -> ElementTree.Element | None:
    # tifffile reads Micro-Manager's stacks by their own index, but their OME-XML still holds.
    if file.series[index].kind not in ("ome", "mmstack") or not file.is_ome:
        return None
    return ElementTree.fromstring(file.ome_metadata or "").findall("{*}Image")[index]


def ome_coordinates(file: tifffile.TiffFile, index: int) -> dict[str, Label]:
    """By their letters, the lifetimes, wavelengths and angles that OME-XML gives."""
    series, found = file.series[index], {}
    lengths = dict(zip(series.axes, series.shape, strict=True))
    if series.kind == "ome":
        for axis in ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Modulo/*"):
            letter, unit = _MODULO.get(axis.get("Type", ""), ""), axis.get("Unit", "")
            if letter in lengths and unit and "Start" in axis.attrib:
                step, start = float(axis.get("Step", 1)), float(axis.attrib["Start"])
                found[letter] = Label.even("", lengths[letter], step, unit, start)
    image = _ome_image(file, index)
    times = Label() if image is None else _frame_times(image)
    if times.values is not None and len(times.values) == lengths.get("T"):
        found["T"] = times
    return found


def _frame_times(image: ElementTree.Element) -> Label:
    """Many programs give no interval, only the time of each plane."""
    pixels, times = image.findall("{*}Pixels")[0], {}
    for plane in pixels.findall("{*}Plane[@DeltaT][@TheZ='0'][@TheC='0']"):
        unit = unit_size(plane.get("DeltaTUnit", "s"), "T") or np.nan
        times[int(plane.attrib["TheT"])] = float(plane.attrib["DeltaT"]) * unit
    if float(pixels.get("TimeIncrement", 0)) or not 1 < len(times) == int(pixels.attrib["SizeT"]):
        return Label()
    return Label("", "s", np.array([times[frame] for frame in sorted(times)]), placed=False)


def _ome(image: ElementTree.Element) -> dict[str, Any]:
    kept: dict[str, Any] = {"Name": image.get("Name", "Image0")}
    for pixels in image.findall("{*}Pixels"):
        kept |= {key: value for key, value in pixels.items() if key.startswith(tuple(_OME_STEPS.values()))}
        kept["Channel"] = [
            {key: value for key, value in channel.items() if key not in ("ID", "SamplesPerPixel")}
            for channel in pixels.findall("{*}Channel")
        ]
    if interval := spacing_of("T", [_frame_times(image)]):
        kept |= ome_spacing(interval) | {"TimeIncrementUnit": "s"}
    return kept
