"""Denoising one file, here or on a cluster's worker."""

import argparse
import dataclasses
import json
import threading
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import spda_torch
from spda_torch import _files as formats
from spda_torch._cli import messages
from spda_torch._cli.picture import draw_panels, preview_panels
from spda_torch._files.atomic import atomic_write
from spda_torch._files.base import Image, Record

if TYPE_CHECKING:
    from spda_torch import Result

RECORD_VERSION = 1
# Catching warnings changes the whole process, and torch uses every core anyway.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path
    preview: Path | None = None


@dataclass
class Outcome:
    """Plain text only, so that it can come back from a worker."""

    summary: str = ""
    error: str | None = None
    warnings: list[str] = field(default_factory=list)


def run_job(job: Job, args: argparse.Namespace, progress: bool = False) -> Outcome:
    outcome = Outcome()
    with _ONE_AT_A_TIME, messages.redirect_warnings(outcome.warnings.append):
        try:
            outcome.summary = _denoise_file(job, args, progress)
        except Exception as error:  # Whatever is wrong with one file must not stop the rest.
            outcome.error = messages.describe(error)
    return outcome


def read_map(name: str, args: argparse.Namespace) -> Image | None:
    """The file given as `--mask` or `--exposure`, according to `name`."""
    if (path := getattr(args, name)) is None:
        return None
    try:
        return formats.read(path, getattr(args, f"{name}_select"))
    except ValueError as error:
        raise ValueError(f"--{name} {path}: {str(error).replace('--select', f'--{name}-select')}") from error


def _fitted_map(name: str, args: argparse.Namespace, image: Image) -> np.ndarray | None:
    """A mask or exposure map, broadcast to the shape of `image.planes()`."""
    if (found := read_map(name, args)) is None:
        return None
    if found.data.shape == image.data.shape:
        found = dataclasses.replace(found, axes=image.axes)
    shape = np.moveaxis(image.data, image.image_axes, (-2, -1)).shape
    try:
        return np.broadcast_to(found.planes(), shape)
    except ValueError:
        raise ValueError(
            f"--{name} has shape {found.data.shape}: it must be {shape[-2:]}, or match the whole input"
        ) from None


def _denoise_file(job: Job, args: argparse.Namespace, progress: bool) -> str:
    image = formats.read(job.source, args.select).with_channel_axis(args.channel_axis)
    formats.check_output(job.output, args.dtype, image)
    counts = image.planes()
    mask, exposure = (_fitted_map(name, args, image) for name in ("mask", "exposure"))
    if mask is not None:
        mask = mask != 0
    # Opened before the work, so that a folder that cannot be written costs no time. The output is
    # published last: that it exists is what marks a file as finished.
    with ExitStack() as stack:
        output = stack.enter_context(atomic_write(job.output, args.overwrite))
        result = spda_torch.denoise_detailed(
            counts,
            args.preset,
            channel_axis=0 if counts.ndim > 2 else None,  # The axes are settled: no guessing at colour.
            mask=mask,
            exposure=exposure,
            gain=args.gain,
            offset=args.offset,
            dictionary=args.dictionary,
            device=args.device,
            seed=args.seed,
            progress=progress,
        )
        estimate = np.asarray(result.estimate)
        formats.write(output, image.with_planes(estimate), _record(job, args, result), args.dtype)
        if job.preview:
            middle = tuple(length // 2 for length in counts.shape[:-2])
            photons = (counts[middle].astype(float) - args.offset) / args.gain
            expected = (estimate[middle] - args.offset) / args.gain
            if mask is not None:
                photons[mask[middle]] = np.nan
            if exposure is not None:
                expected = expected * np.nan_to_num(exposure[middle])
                photons[~(exposure[middle] > 0)] = np.nan
            rows = slice(None, None, -1 if "fits" in image.native else 1)  # FITS starts at the bottom.
            picture = draw_panels(preview_panels(photons[rows], expected[rows]))
            picture.save(stack.enter_context(atomic_write(job.preview, args.overwrite)))
    return summarise(result)


def summarise(result: "Result") -> str:
    gain = "not measured" if result.held_out_gain is None else f"{result.held_out_gain:.4f} nats a photon"
    ranked = sorted(result.scales.items(), key=lambda item: -item[1])
    scales = "; ".join(f"{label} ({weight:.0%})" for label, weight in ranked if weight >= 0.005)
    return f"held-out gain {gain}" + (f"; scales: {scales}" if scales else "")


def _record(job: Job, args: argparse.Namespace, result: "Result") -> Record:
    record = {
        "record_version": RECORD_VERSION,
        "spda_torch": spda_torch.__version__,
        **{key: getattr(args, key) for key in ("preset", "gain", "offset", "seed", "channel_axis")},
        **{key: getattr(args, key) for key in ("select", "mask_select", "exposure_select")},
        "held_out_gain": result.held_out_gain,
        # Names only: a file that is passed on should not give away its owner's folders.
        "input": job.source.name,
        **{key: getattr(args, key) and getattr(args, key).name for key in ("mask", "exposure", "dictionary")},
        "scales": result.scales,
        "settings": dataclasses.asdict(result.settings),
    }
    return dict(json.loads(json.dumps(record, default=str)))
