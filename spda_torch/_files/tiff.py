"""TIFF, with ImageJ hyperstacks and OME-TIFF, through tifffile."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from spda_torch._extras import require
from spda_torch._files import base, tiff_metadata

# What tifffile logs, in place of raising, when it drops pages or fills them with zeros.
_LOST_DATA = re.compile(
    r"page offset|offset to (first )?page|corrupted (file|tag list)|missing (?!ByteCounts)"
    r"|failed to re(ad|shape)|incompletely written|incorrect Strip|ignoring predictor",
    re.IGNORECASE,
)


@contextmanager
def _heeding_the_log() -> Iterator[None]:
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(re.sub(r"^<tifffile\.[^>]*> ", "", record.getMessage()))
        return False

    logging.getLogger("tifffile").addFilter(collect)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(collect)
        for message in filter(_LOST_DATA.search, messages):
            raise base.damaged(message)
    for message in messages:
        warnings.warn(message, stacklevel=2)


def _candidates(file: tifffile.TiffFile) -> list[base.Candidate]:
    return [
        base.Candidate((str(index), series.name), tuple(series.shape), [series])
        for index, series in enumerate(file.series)
        if index == 0 or not series.keyframe.is_reduced  # Thumbnails are not candidates.
    ]


def read(path: Path, select: str | None) -> base.Image:
    with _heeding_the_log(), tifffile.TiffFile(path) as file:
        candidates = _candidates(file)
        kinds = {(series.shape, series.dtype, series.axes, series.name) for series in file.series}
        if select is None and len(candidates) > 1 and len(kinds) == 1 and not file.is_ome:
            # A stack written one frame at a time: tifffile makes a series of each.
            candidates = [base.Candidate(("0",), (len(file.series), *file.series[0].shape), file.series)]
        chosen = base.choose(candidates, select)
        series, page = chosen.handle[0], chosen.handle[0].keyframe
        try:
            if len(chosen.handle) == 1:
                data = series.asarray()
            else:
                data = np.stack([part.asarray() for part in chosen.handle])
        except (ValueError, ImportError) as error:
            if "imagecodecs" in str(error):
                require("imagecodecs", "codecs", "This TIFF's compression")
            raise
        axes = series.axes.rjust(data.ndim, "Q") if {"Y", "X"} <= set(series.axes) else ""
        metadata = tiff_metadata.read(file, int(chosen.names[0]))
        image = base.Image(data, axes, metadata.spacing(), native={"tiff": metadata})
        # tifffile labels any fourth channel as alpha when it saves an array, so its own files prove nothing.
        has_alpha = tuple(page.extrasamples) in ((1,), (2,)) and not file.is_shaped
        return image.without_alpha() if has_alpha and axes == "YXS" and data.dtype.kind == "u" else image


def _ome_axes(axes: str) -> str | None:
    """`axes` with unnamed ones taken as Z, T and C from the inside out, or None if OME cannot hold them."""
    free = [letter for letter in "ZTC" if letter not in axes]
    named = "".join(free.pop(0) if letter in "QI" and free else letter for letter in axes[::-1])[::-1]
    return named if re.fullmatch("[TZCAPRHE]*(SYX|YXS?)", named) and len(set(named)) == len(named) else None


def _flavour(image: base.Image, record: base.Record, ome_named: bool) -> dict[str, Any]:
    """ImageJ or OME if the source was, or if only OME can hold the spacing; else tifffile's own JSON."""
    source = image.native.get("tiff", tiff_metadata.Metadata())
    axes, text = image.letters, base.record_text(record)
    imagej_can = re.fullmatch("T?Z?C?YX", axes) and image.data.dtype.name in ("uint8", "uint16", "float32")
    if source.imagej and imagej_can and not ome_named:
        info = "\n".join(filter(None, [source.imagej.get("Info"), f"{base.RECORD_KEY} = {text}"]))
        return {"imagej": True, "metadata": {**source.imagej, "axes": axes, "Info": info}}
    needs_ome = image.spacing and (source.imagej or "tiff" not in image.native)
    if ome_named or source.ome or needs_ome:
        if named := _ome_axes(axes):
            ome = source.ome or tiff_metadata.ome_spacing(image.spacing)
            return {"ome": True, "metadata": {**ome, "axes": named, "Description": text}}
        warnings.warn(f"OME cannot hold axes {axes}: written as a plain TIFF", stacklevel=2)
    return {"ome": False, "metadata": {**source.shaped, "axes": axes, base.RECORD_KEY: record}}


def write(path: Path, image: base.Image, record: base.Record) -> None:
    ome_named = path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    if ("tiff" not in image.native or ome_named) and not image.letters.endswith("YXS"):
        image = image.with_image_axes((-2, -1))
    # Always stated, or tifffile takes any stack of three or four for colour.
    options: dict[str, Any] = {"photometric": "minisblack"}
    if image.letters.endswith(("YXS", "SYX")):
        options["planarconfig"] = "contig" if image.letters.endswith("S") else "separate"
        if image.data.shape[image.letters.index("S")] == 3:
            options["photometric"] = "rgb"
    per_centimetre = tuple(1e4 / image.spacing[axis] for axis in "XY" if axis in image.spacing)
    if "tiff" in image.native:
        options |= image.native["tiff"].resolution
    elif len(per_centimetre) == 2 and max(per_centimetre) < 2**32:  # The tags are 32-bit fractions.
        options |= {"resolution": per_centimetre, "resolutionunit": "CENTIMETER"}
    tifffile.imwrite(path, image.data, **options, **_flavour(image, record, ome_named))
