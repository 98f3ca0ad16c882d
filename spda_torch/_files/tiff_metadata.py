"""The three ways a TIFF states its pixel size: resolution tags, ImageJ's description and OME-XML."""

from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import tifffile

# In micrometres. ImageJ escapes the micro sign; OME writes it, as either of two code points.
_LENGTHS = {"m": 1e6, "cm": 1e4, "mm": 1e3, "nm": 1e-3, "pm": 1e-6, "\u00c5": 1e-4} | dict.fromkeys(
    ("um", "micron", "microns", "\u00b5m", "\u03bcm", "\\u00B5m"), 1.0
)
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "min": 60.0, "h": 3600.0}
_OME_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
# Display ranges, value calibrations and overlays are left out: they describe the old values.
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

    def spacing(self) -> dict[str, float]:
        """Steps in micrometres and seconds, for the axes whose unit is known."""
        steps: dict[str, tuple[Any, Any]] = {}
        # Dots per inch describe a print, so only centimetres count as a pixel size.
        unit = self.imagej.get("unit", "cm" if self.resolution.get("resolutionunit") == 3 else None)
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
            if step and (scale := (_SECONDS if axis == "T" else _LENGTHS).get(name))
        }


def ome_spacing(spacing: dict[str, float]) -> dict[str, Any]:
    """OME's default units are micrometres and seconds."""
    return {_OME_STEPS[axis]: step for axis, step in spacing.items()}


def read(file: tifffile.TiffFile, index: int) -> Metadata:
    """The metadata of series `index`."""
    series = file.series[index]
    tags = series.keyframe.tags
    rationals = tuple(tags.valueof(name, (0, 0)) for name in ("XResolution", "YResolution"))
    resolution = {}
    if all(isinstance(pair, tuple) and len(pair) == 2 and all(pair) for pair in rationals):
        resolution = {"resolution": rationals, "resolutionunit": tags.valueof("ResolutionUnit", 2)}
    if series.kind == "ome":
        return Metadata(resolution, ome=_ome(file.ome_metadata or "", index))
    if series.kind == "imagej":
        found = file.imagej_metadata or {}
        kept = {key: found[key] for key in _IMAGEJ_KEYS if key in found}
        return Metadata(resolution, imagej={"mode": "grayscale", **kept})
    if series.kind == "shaped":
        found = (file.shaped_metadata or ())[index]
        stale = ("shape", "dtype", "truncated")
        return Metadata(resolution, shaped={key: found[key] for key in found if key not in stale})
    description = series.keyframe.description
    return Metadata(resolution, shaped={"description": description} if description else {})


def _ome(xml: str, index: int) -> dict[str, Any]:
    image = ElementTree.fromstring(xml).findall("{*}Image")[index]
    kept: dict[str, Any] = {"Name": image.get("Name", "Image0")}
    for pixels in image.findall("{*}Pixels"):
        kept |= {key: value for key, value in pixels.items() if key.startswith(tuple(_OME_STEPS.values()))}
        kept["Channel"] = [
            {key: value for key, value in channel.items() if key not in ("ID", "SamplesPerPixel")}
            for channel in pixels.findall("{*}Channel")
        ]
    return kept
