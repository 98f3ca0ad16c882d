"""Writing a TIFF in the flavour of its source: ImageJ's, OME's or tifffile's own."""

import math
import re
from fractions import Fraction
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import tifffile

from ..._detector.warning import warn
from ..._labels.axes import with_unnamed_as
from ..image import Image
from ..record import NOT_IN_XML, RECORD_KEY, Record, record_text, storable
from .metadata import Metadata, ome_spacing

_LARGEST_TERM = 2**32 - 1  # Of the fractions in TIFF's tags.
_ORIENTATION_TAG = 274
_IN_ATTRIBUTES = {mark: f"&#{ord(mark)};" for mark in '"\t\n\r'}


def write(path: Path, image: Image, record: Record) -> None:
    ome_named = path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    if ("tiff" not in image.native or ome_named) and not image.letters.endswith("YXS"):
        image = image.with_image_axes((-2, -1))
    source = image.native.get("tiff", Metadata())
    options = _flavour(image, source, record, ome_named)
    options |= _appearance(image, source, "imagej" in options)
    if source.imagej and source.other_unit() and "imagej" not in options:
        warn(f"the scale in {source.other_unit()} is not kept: write float32 to .tif")
    names: list[str] = []
    if options.get("ome"):
        options["metadata"] = _with_stand_ins(options["metadata"], names)
    tifffile.imwrite(path, image.data, **options, **(source.resolution or _resolution(image.spacing)))
    if names:
        xml = re.sub(
            r'(?<==")spda-name-(\d+)(?=")',
            lambda found: names[int(found[1])],
            str(tifffile.tiffcomment(path)),
        )
        tifffile.tiffcomment(path, xml.encode("ascii", "xmlcharrefreplace").decode())


def _flavour(image: Image, source: Metadata, record: Record, ome_named: bool) -> dict[str, Any]:
    """ImageJ or OME if the source was, or if only OME can hold the spacing; else tifffile's own JSON."""
    axes, text = image.letters, record_text(record)
    imagej_can = re.fullmatch("T?Z?C?YX", axes) and image.data.dtype.name in ("uint8", "uint16", "float32")
    if source.imagej and imagej_can and not ome_named and image.spacing == source.spacing():
        info = "\n".join(filter(None, [source.imagej.get("Info"), f"{RECORD_KEY} = {text}"]))
        return {"imagej": True, "metadata": {**source.imagej, "axes": axes, "Info": info}}
    needs_ome = image.channels or (image.spacing and (source.imagej or image.spacing != source.spacing()))
    if ome_named or source.ome or needs_ome:
        if named := _ome_axes(axes):
            metadata = {**_ome_metadata(image, source), "axes": named, "Description": text}
            return {"ome": True, "metadata": metadata}
        warn(f"OME cannot hold axes {axes}: written as a plain TIFF; .h5 keeps more")
    return {"ome": False, "metadata": {**source.shaped, "axes": axes, RECORD_KEY: record}}


def _ome_metadata(image: Image, source: Metadata) -> dict[str, Any]:
    ome = ome_spacing(image.spacing)
    if "C" in image.letters and len(image.channels) == image.data.shape[image.letters.index("C")]:
        ome["Channel"] = {"Name": list(image.channels)}
    if source.ome and source.spacing() in (image.spacing, {}):
        ome |= source.ome
    return ome


def _ome_axes(axes: str) -> str | None:
    """`axes` with unnamed ones taken as Z, T and C from the inside out, or None if OME cannot hold them."""
    named = with_unnamed_as(axes, "ZTC")
    if not re.fullmatch("[TZCAPRHE]*(SYX|YXS?)", named) or len(set(named)) < len(named):
        return None
    # Any axis but T, Z and C shares one of those: the one before it, or else one that is not in use.
    alone = re.findall("(?<![TZC])[APRHE]", named)
    return named if len(alone) <= len(set("TZC") - set(named)) else None


def _with_stand_ins(value: Any, names: list[str]) -> Any:
    """Swap each awkward text for its number in `names`. tifffile escapes too little, which voids the XML."""
    if isinstance(value, dict):
        return {
            key: item if key == "Description" else _with_stand_ins(item, names) for key, item in value.items()
        }
    if isinstance(value, list):
        return [_with_stand_ins(item, names) for item in value]
    if not isinstance(value, str) or re.fullmatch(r"[\w .]*", value):
        return value
    names.append(escape(storable(value, NOT_IN_XML), _IN_ATTRIBUTES))
    return f"spda-name-{len(names) - 1}"


def _appearance(image: Image, source: Metadata, imagej: bool) -> dict[str, Any]:
    """The tags that say how to show the picture."""
    # Always stated, or tifffile takes any stack of three or four for colour.
    options: dict[str, Any] = {"photometric": "miniswhite" if source.inverted else "minisblack"}
    if image.letters.endswith(("YXS", "SYX")) and image.data.shape[image.letters.index("S")] > 1:
        options["planarconfig"] = "contig" if image.letters.endswith("S") else "separate"
        if image.data.shape[image.letters.index("S")] == 3:
            options["photometric"] = "rgb"
    if source.orientation != Metadata.orientation:
        options["extratags"] = [(_ORIENTATION_TAG, "H", 1, source.orientation, False)]
    if source.colour_table is not None:
        if imagej and source.colour_table.shape == (3, 256):  # Only ImageJ applies one to any dtype.
            options["colormap"] = source.colour_table
        else:
            warn("the colour table is not kept: the result is shown in grey")
    return options


def _resolution(spacing: dict[str, float]) -> dict[str, Any]:
    """The pixel size in the standard tags, for viewers that read no OME, if it fits there."""
    per_centimetre = [1e4 / spacing[axis] for axis in "XY" if axis in spacing]
    if len(per_centimetre) < 2 or max(per_centimetre) > _LARGEST_TERM:
        return {}
    # Older versions of tifffile keep only four digits of a large float.
    exact = (Fraction(value).limit_denominator(_LARGEST_TERM // math.ceil(value)) for value in per_centimetre)
    return {"resolution": [value.as_integer_ratio() for value in exact], "resolutionunit": "CENTIMETER"}
