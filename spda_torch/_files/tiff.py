"""TIFF, with ImageJ hyperstacks, OME-TIFF and Zeiss LSM, through tifffile."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from spda_torch._extras import require
from spda_torch._files import tiff_metadata, tiff_vendors
from spda_torch._files.axes import spacing_of
from spda_torch._files.errors import FormatError, damaged, heeding_log, unsupported
from spda_torch._files.image import Image
from spda_torch._files.reader import Candidate, Options, Rank
from spda_torch._files.record import RECORD_KEY, Record, record_text

# What tifffile logs, in place of raising, when it drops pages or fills them with zeros.
_LOST_DATA = re.compile(
    r"page offset|offset to (first )?page|corrupted (file|tag list)|missing (data offset|\d+ (frames|pages))"
    r"|failed to (read \d+ bytes|reshape)|incompletely written|incorrect Strip|ignoring predictor",
    re.IGNORECASE,
)
_LOST_FILE = re.compile(r"OME series failed to read|series is missing files")
_LARGEST_TERM = 2**32 - 1  # Of the fractions in TIFF's tags.
_JPEG = (6, 7)
_ORIENTATION_TAG = 274


def _judge(message: str) -> None:
    if _LOST_FILE.search(message):
        cause = re.sub(r"[.,]? ?(raised|Missing data).*", "", message)
        raise FormatError(
            f"is one of a set of files, and another is missing ({cause}): put it beside this one"
        )
    if _LOST_DATA.search(message):
        raise damaged(message)


@contextmanager
def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    with heeding_log("tifffile", _judge), tifffile.TiffFile(path) as file:
        if _is_part_of_an_imagej_stack(file):
            warnings.warn(
                f"its ImageJ description is of a larger stack: reading the {len(file.pages)} page(s) it has",
                stacklevel=2,
            )
            for key in ("images", "channels", "slices", "frames"):
                (file.imagej_metadata or {}).pop(key, None)
        yield _candidates(file)


def _is_part_of_an_imagej_stack(file: tifffile.TiffFile) -> bool:
    """Tools that split a stack copy its description. A truncated stack has a broken chain of pages."""
    if not file.is_imagej or (file.imagej_metadata or {}).get("images", 1) <= len(file.pages):
        return False
    # ImageJ itself lists only the first page of a stack past 4 GB, and the rest follow that page's values.
    first = file.pages.first
    rest = file.filehandle.size - first.dataoffsets[-1] - first.databytecounts[-1]
    return len(file.pages) > 1 or rest < first.nbytes


def _candidates(file: tifffile.TiffFile) -> list[Candidate]:
    # Thumbnails are not candidates.
    every = {
        index: series
        for index, series in enumerate(file.series)
        if not (index and series.keyframe.is_reduced)
    }
    kinds = {(series.shape, series.dtype, series.axes, series.name) for series in every.values()}
    # A stack written one frame at a time: tifffile makes a series of each.
    stacked = len(every) > 1 and len(kinds) == 1 and not file.is_ome
    found = []
    if stacked:
        shape = (len(every), *file.series[0].shape)
        found.append(Candidate(("all",), shape, partial(_load, file, list(every)), Rank.MAIN))
    for index, series in every.items():
        # Olympus puts a colour rendering, with its scale bar, before the page that holds the data.
        rank = Rank.MAIN if tiff_vendors.OLYMPUS_SIS in series.keyframe.tags else Rank.NORMAL
        names = (str(index), series.name)
        rank = Rank.ON_REQUEST if stacked else rank
        found.append(Candidate(names, tuple(series.shape), partial(_load, file, [index]), rank))
    return found


def _values(file: tifffile.TiffFile, indices: list[int]) -> np.ndarray:
    parts = [file.series[index] for index in indices]
    if parts[0].keyframe.compression in _JPEG:
        warnings.warn("it is JPEG-compressed, which changes the counts: export it losslessly", stacklevel=2)
    try:
        with heeding_log("tifffile", _judge):
            return parts[0].asarray() if len(parts) == 1 else np.stack([part.asarray() for part in parts])
    except (ValueError, ImportError) as error:
        if "imagecodecs" in str(error):
            require("imagecodecs", "codecs", "This TIFF's compression")
        if re.search("imagecodecs|not supported|not a (known|valid) (TIFF.)?COMPRESSION", str(error)):
            raise unsupported(error) from error
        raise


def _load(file: tifffile.TiffFile, indices: list[int]) -> Image:
    series, page = file.series[indices[0]], file.series[indices[0]].keyframe
    data = tiff_metadata.calibrated(_values(file, indices), file.imagej_metadata or {})
    axes = series.axes.rjust(data.ndim, "Q") if {"Y", "X"} <= set(series.axes) else ""
    metadata = tiff_metadata.read(file, indices[0])
    image = Image(
        data,
        axes,
        metadata.spacing(),
        channels=metadata.channels() or tiff_vendors.lsm_channels(page),
        native={"tiff": metadata},
        only_native=metadata.only_in_tiff(),
    )
    # tifffile labels any fourth channel as alpha when it saves an array, so its own files prove nothing.
    has_alpha = tuple(page.extrasamples) in ((1,), (2,)) and not file.is_shaped
    if has_alpha and axes == "YXS" and data.dtype.kind == "u":
        image = image.without_alpha()
    # A scale set in ImageJ or OME is later than the microscope's, and may correct it.
    return image if image.spacing and (metadata.imagej or metadata.ome) else _with_vendors_scale(image, page)


def _with_vendors_scale(image: Image, page: Any) -> Image:
    if not (labels := tiff_vendors.labels(page, image.letters, image.data.shape)):
        return image
    axes = "".join(
        (label.kind if label.kind != "Q" else "Z") if letter == "I" and label.unit else letter
        for letter, label in zip(image.letters, labels, strict=True)
    )
    # The standard tags of such files describe a screen or a print.
    metadata = replace(image.native["tiff"], resolution={})
    return replace(
        image, axes=axes, spacing=spacing_of(axes, labels), labels=labels, native={"tiff": metadata}
    )


def _ome_axes(axes: str) -> str | None:
    """`axes` with unnamed ones taken as Z, T and C from the inside out, or None if OME cannot hold them."""
    free = [letter for letter in "ZTC" if letter not in axes]
    named = "".join(free.pop(0) if letter in "QIM" and free else letter for letter in axes[::-1])[::-1]
    if not re.fullmatch("[TZCAPRHE]*(SYX|YXS?)", named) or len(set(named)) < len(named):
        return None
    # Any axis but T, Z and C shares one of those: the one before it, or else one that is not in use.
    alone = re.findall("(?<![TZC])[APRHE]", named)
    return named if len(alone) <= len(set("TZC") - set(named)) else None


@cache
def _escapes_quotes() -> bool:
    """Most versions of tifffile do not, and a quotation mark in a name then voids all the metadata."""
    xml = tifffile.OmeXml()
    xml.addimage("uint8", (1, 1), (1,) * 6, axes="YX", Name='"')
    return "&quot;" in xml.tostring()


def _without_quotes(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_quotes(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_quotes, value))
    return value.replace('"', "'") if isinstance(value, str) else value


def _flavour(image: Image, record: Record, ome_named: bool) -> dict[str, Any]:
    """ImageJ or OME if the source was, or if only OME can hold the spacing; else tifffile's own JSON."""
    source = image.native.get("tiff", tiff_metadata.Metadata())
    axes, text = image.letters, record_text(record)
    imagej_can = re.fullmatch("T?Z?C?YX", axes) and image.data.dtype.name in ("uint8", "uint16", "float32")
    if source.imagej and imagej_can and not ome_named and image.spacing == source.spacing():
        info = "\n".join(filter(None, [source.imagej.get("Info"), f"{RECORD_KEY} = {text}"]))
        return {"imagej": True, "metadata": {**source.imagej, "axes": axes, "Info": info}}
    needs_ome = image.channels or (image.spacing and (source.imagej or image.spacing != source.spacing()))
    if ome_named or source.ome or needs_ome:
        if named := _ome_axes(axes):
            ome = tiff_metadata.ome_spacing(image.spacing)
            if "C" in axes and len(image.channels) == image.data.shape[axes.index("C")]:
                ome["Channel"] = {"Name": list(image.channels)}
            if source.ome and source.spacing() in (image.spacing, {}):
                ome |= source.ome
            ome = ome if _escapes_quotes() else _without_quotes(ome)
            return {"ome": True, "metadata": {**ome, "axes": named, "Description": text}}
        warnings.warn(f"OME cannot hold axes {axes}: written as a plain TIFF; .h5 keeps more", stacklevel=2)
    return {"ome": False, "metadata": {**source.shaped, "axes": axes, RECORD_KEY: record}}


def _appearance(image: Image, source: tiff_metadata.Metadata, imagej: bool) -> dict[str, Any]:
    """The tags that say how to show the picture."""
    # Always stated, or tifffile takes any stack of three or four for colour.
    options: dict[str, Any] = {"photometric": "miniswhite" if source.inverted else "minisblack"}
    if image.letters.endswith(("YXS", "SYX")) and image.data.shape[image.letters.index("S")] > 1:
        options["planarconfig"] = "contig" if image.letters.endswith("S") else "separate"
        if image.data.shape[image.letters.index("S")] == 3:
            options["photometric"] = "rgb"
    if source.orientation != tiff_metadata.Metadata.orientation:
        options["extratags"] = [(_ORIENTATION_TAG, "H", 1, source.orientation, False)]
    if source.colour_table is not None:
        if imagej and source.colour_table.shape == (3, 256):  # Only ImageJ applies one to any dtype.
            options["colormap"] = source.colour_table
        else:
            warnings.warn("the colour table is not kept: the result is shown in grey", stacklevel=2)
    return options


def write(path: Path, image: Image, record: Record) -> None:
    ome_named = path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    if ("tiff" not in image.native or ome_named) and not image.letters.endswith("YXS"):
        image = image.with_image_axes((-2, -1))
    source = image.native.get("tiff", tiff_metadata.Metadata())
    options = _flavour(image, record, ome_named)
    options |= _appearance(image, source, "imagej" in options)
    tifffile.imwrite(path, image.data, **options, **(source.resolution or _resolution(image.spacing)))


def _resolution(spacing: dict[str, float]) -> dict[str, Any]:
    """The pixel size in the standard tags, for viewers that read no OME, if it fits there."""
    per_centimetre = [1e4 / spacing[axis] for axis in "XY" if axis in spacing]
    if len(per_centimetre) < 2 or max(per_centimetre) > _LARGEST_TERM:
        return {}
    # Older versions of tifffile keep only four digits of a large float.
    exact = (Fraction(value).limit_denominator(_LARGEST_TERM // math.ceil(value)) for value in per_centimetre)
    return {"resolution": [value.as_integer_ratio() for value in exact], "resolutionunit": "CENTIMETER"}
