"""TIFF, with ImageJ hyperstacks, OME-TIFF and Zeiss LSM, through tifffile."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._detector.warning import warn
from ..._extras import require
from ..._labels.axes import Label, spacing_of, warn_of_sides
from ..._labels.missing import marked_missing, union
from ..errors import FormatError, check_header, damaged, heeding_log, unsupported
from ..image import Image
from ..reader import Candidate, Options, Rank
from . import vendors
from .metadata import calibrated, ome_coordinates, read_metadata
from .writing import write  # noqa: F401

# What tifffile logs, in place of raising, when it drops pages or fills them with zeros.
_LOST_DATA = re.compile(
    r"page offset|offset to (first )?page|corrupted (file|tag list)|missing (data offset|\d+ (frames|pages))"
    r"|failed to (read \d+ bytes|reshape)|incompletely written|incorrect Strip|ignoring predictor",
    re.IGNORECASE,
)
_LOST_FILE = re.compile(r"OME series failed to read|series is missing files")
_NO_DATA = 42113  # GDAL's tag.
_JPEG = (6, 7)  # The old and the new code for this compression.
_ALPHA = ((1,), (2,))  # One extra sample, of associated or unassociated alpha.


def _raise_if_data_is_lost(message: str) -> None:
    if _LOST_FILE.search(message):
        cause = re.sub(r"[.,]? ?(raised|Missing data).*", "", message)
        raise FormatError(
            f"is one of a set of files, and another is missing ({cause}): put it beside this one"
        )
    if _LOST_DATA.search(message):
        raise damaged(message)


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    with heeding_log("tifffile", _raise_if_data_is_lost), tifffile.TiffFile(path) as file:
        if _is_part_of_an_imagej_stack(file):
            warn(f"its ImageJ description is of a larger stack: reading the {len(file.pages)} page(s) it has")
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
    # Thumbnails and transparency masks are not candidates.
    every = {
        index: series
        for index, series in enumerate(file.series)
        if not (index and (series.keyframe.is_reduced or series.keyframe.is_mask))
    }
    kinds = {(series.shape, series.dtype, series.axes, series.name) for series in every.values()}
    # A stack written one frame at a time: tifffile makes a series of each.
    stacked = len(every) > 1 and len(kinds) == 1 and not file.is_ome
    found = []
    if stacked:
        shape = (len(every), *file.series[0].shape)
        found.append(Candidate(("all",), shape, partial(_load, file, list(every)), Rank.MAIN))
    for index, series in every.items():
        if stacked:
            rank = Rank.ON_REQUEST
        elif vendors.OLYMPUS_SIS in series.keyframe.tags:
            rank = Rank.MAIN  # Olympus puts a colour rendering, with its scale bar, before this page of data.
        else:
            rank = Rank.NORMAL
        names = (str(index), series.name)
        found.append(Candidate(names, tuple(series.shape), partial(_load, file, [index]), rank))
    return found


def _values(file: tifffile.TiffFile, indices: list[int]) -> np.ndarray:
    parts = [file.series[index] for index in indices]
    check_header(parts[0].keyframe.chunks)  # A tile may be larger than its image.
    if parts[0].keyframe.compression in _JPEG:
        warn("it is JPEG-compressed, which changes the counts: export it losslessly")
    try:
        with heeding_log("tifffile", _raise_if_data_is_lost):
            return parts[0].asarray() if len(parts) == 1 else np.stack([part.asarray() for part in parts])
    except (ValueError, ImportError) as error:
        if "imagecodecs" in str(error):
            require("imagecodecs", "codecs", "This TIFF's compression")
        if re.search("imagecodecs|not supported|not a (known|valid) (TIFF.)?COMPRESSION", str(error)):
            raise unsupported(error) from error
        raise


def _load(file: tifffile.TiffFile, indices: list[int]) -> Image:
    series, page = file.series[indices[0]], file.series[indices[0]].keyframe
    stored = _values(file, indices)
    data = calibrated(stored, file.imagej_metadata or {})
    axes = series.axes.rjust(stored.ndim, "Q")
    if not {"Y", "X"} <= set(axes):  # A kymograph, for one.
        axes = Image.labelled(data, [Label()] * data.ndim, axes.replace("I", "Q")).axes
    metadata, coordinates = read_metadata(file, indices[0]), ome_coordinates(file, indices[0])
    image = Image(
        data,
        axes,
        metadata.spacing(),
        tuple(coordinates.get(letter, Label()) for letter in axes) if coordinates else (),
        channels=metadata.channels() or vendors.channels(page),
        missing=_missing(file, indices[0], stored),
        native={"tiff": metadata},
        only_native=metadata.only_in_tiff(),
    )
    # tifffile labels any fourth channel as alpha when it saves an array, so its own files prove nothing.
    has_alpha = tuple(page.extrasamples) in _ALPHA and not file.is_shaped
    if has_alpha and axes == "YXS" and data.dtype.kind == "u":
        image = image.without_alpha()
    # A scale set in ImageJ or OME is later than the microscope's, and may correct it.
    return image if image.spacing and (metadata.imagej or metadata.ome) else _with_vendors_scale(image, page)


def _missing(file: tifffile.TiffFile, index: int, stored: np.ndarray) -> np.ndarray | None:
    """Where the values are GDAL's "no data", or the transparency mask that follows them is zero."""
    page = file.series[index].keyframe
    missing = marked_missing(stored, {"nodata": page.tags.valueof(_NO_DATA, ())})
    for mask in file.series[index + 1 : index + 2]:
        if mask.keyframe.is_mask and mask.shape == (page.imagelength, page.imagewidth):
            missing = union(missing, (mask.asarray() == 0)[(..., None) if page.axes.endswith("S") else ...])
    return missing


def _with_vendors_scale(image: Image, page: Any) -> Image:
    if not (labels := vendors.labels(page, image.letters, image.data.shape)):
        return image
    # Pages that have a step are along the axis that its unit suggests, or else along z.
    axes = "".join(
        label.kind.replace("Q", "Z") if letter == "I" and label.unit else letter
        for letter, label in zip(image.letters, labels, strict=True)
    )
    warn_of_sides([label.kind for label in labels], image.image_axes, "pass --image-axes to choose others")
    # The standard tags of such files describe a screen or a print.
    metadata = replace(image.native["tiff"], resolution={})
    return replace(
        image, axes=axes, spacing=spacing_of(axes, labels), labels=labels, native={"tiff": metadata}
    )
