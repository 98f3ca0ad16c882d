"""`spda info`: the images in a file, and their noise."""

import argparse
from pathlib import Path

import numpy as np

from spda_torch import _files as formats
from spda_torch._cli import inputs, joint, messages, paths
from spda_torch._files import Image
from spda_torch._files.reader import Candidate, choose, highest_ranked
from spda_torch._labels.axes import unit_size

_MOST_CHANNELS = 8  # Named on one line.
_MOST_LOADED = 2**28  # Values: the mean of a larger OME-Zarr is taken from its middle.
_NANOMETRES_BELOW = 0.1  # Micrometres: a smaller pixel is given in nanometres.


def run(args: argparse.Namespace) -> int:
    options, failed = inputs.reading_options(args), False
    for path in paths.find_inputs(args.inputs):
        try:
            with formats.contents(path, options) as images:
                failed |= not _report_file(path, images, args)
        except messages.EXPECTED as error:
            failed = True
            messages.error(f"{path}: {messages.describe(error)}")
    return int(failed)


def _report_file(path: Path, images: list[Candidate], args: argparse.Namespace) -> bool:
    """Print the images of one file, and return whether any could be read."""
    shown = images if args.select is None else [choose(images, args.select)]
    foremost, several = highest_ranked(images), len(images) > 1
    heading = f"{path}: {len(images)} images" if several else f"{path}: 1 image"
    messages.say(heading if len(foremost) == 1 else f"{heading}; choose one with --select")
    readable = [_report(path, image, args, several and foremost == [image]) for image in shown]
    return any(readable)


def _report(path: Path, candidate: Candidate, args: argparse.Namespace, is_default: bool) -> bool:
    """Print what is known of one image, and return whether that could be read."""
    messages.say(candidate.title + (", read unless you --select another" if is_default else ""), indent=1)
    notes: list[str] = []
    try:
        with messages.redirect_warnings(notes.append):
            image = formats.load(path, candidate, lazy=True)
            try:
                image = inputs.settle_axes(image, args)
            except ValueError as error:
                notes.append(str(error))
        facts = _describe(image) + [("note", note) for note in notes] + _judge(image, args)
    except formats.NeedsBinning as advice:
        facts = [("note", str(advice))]
    except messages.EXPECTED as error:
        messages.say(f"cannot be read: {messages.describe(error)}", indent=2)
        return False
    for heading, fact in facts:
        messages.say(f"{heading}: {fact}", indent=2)
    return True


def _describe(image: Image) -> list[tuple[str, str]]:
    rows, columns = (image.names[axis] for axis in image.image_axes)
    guess = "" if image.axes or image.data.ndim == 2 else " (assumed: the file does not say)"
    facts = [
        ("axes", ", ".join(_axis(image, axis) for axis in range(image.data.ndim))),
        ("image axes", f"{rows} and {columns}{guess}"),
        ("pixel size", _pixel_size(image)),
    ]
    if any(image.channels):
        more = ", ..." if len(image.channels) > _MOST_CHANNELS else ""
        facts.append(("channels", ", ".join(image.channels[:_MOST_CHANNELS]) + more))
    return facts


def _axis(image: Image, axis: int) -> str:
    label, length = image.label(axis), image.data.shape[axis]
    said = f"{label.name or f'axis {axis}'} {length}"
    if axis in image.image_axes or length == 1 or label.values is None or not label.unit:
        return said
    return f"{said} ({label.values[0]:.4g} to {label.values[-1]:.4g} {label.unit})"


def _pixel_size(image: Image) -> str:
    if sky := image.arcseconds():
        return f"{sky[0]:.4g} x {sky[1]:.4g} arcsec"
    labels = [image.label(axis) for axis in image.image_axes[::-1]]
    if not all(label.step and label.unit for label in labels):
        return "not given"
    width, height = (abs(label.step or 0) * (unit_size(label.unit, "X") or 0) for label in labels)
    if not (width and height):
        return " x ".join(f"{abs(label.step or 0):.4g} {label.unit}" for label in labels)
    factor, unit = (1e3, "nm") if width < _NANOMETRES_BELOW else (1, "um")
    return f"{width * factor:.4g} x {height * factor:.4g} {unit}"


def _judge(image: Image, args: argparse.Namespace) -> list[tuple[str, str]]:
    """The mean and range of the values, their noise, and what `spda denoise` would warn of."""
    from spda_torch._cli import samples  # Late, as these import torch and SciPy.
    from spda_torch._detector.checks import describe

    counts, maps = inputs.counts_and_maps(image, args)
    values, where = image.planes(), ""
    if not isinstance(values, np.ndarray):
        whole = values.size <= _MOST_LOADED
        values = samples.cut(values, values.shape, () if whole else samples.middle(values.shape))
        where = "" if whole else ", in the middle of the middle plane"
    known = values[~np.isnan(values)] if values.dtype.kind == "f" else values
    summary = "none"
    if known.size:
        low, high = float(known.min()), float(known.max())
        summary = f"{known.mean(dtype=float):.4g} ({counts.dtype.name}, from {low:.6g} to {high:.6g}{where})"
    facts = [("mean count", summary)]
    if known.size < values.size:
        facts.append(("missing", f"{values.size - known.size:,} of {values.size:,} values"))
    if known.size and low == high:
        return [*facts, ("noise", f"none: every value is {low:g}")]
    try:
        found, calibration = samples.survey_of(counts, maps, **joint.axis_arguments(image, args))
        defects = samples.defects(counts, samples.calibrated(maps, calibration), warned=bool(found.message()))
    except ValueError as error:  # Negative values, for one.
        return [*facts, ("warning", str(error))]
    several = len(found.findings) > 1
    for channel, finding in enumerate(found.findings[:_MOST_CHANNELS]):
        facts.append((f"noise of channel {channel}" if several else "noise", describe(finding, found.asked)))
    return facts + [("warning", defect) for defect in defects]
