"""Denoising one file, here or on a cluster's worker."""

import argparse
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import spda_torch
from spda_torch import _files as formats
from spda_torch._cli import inputs, joint, messages, paths, preview, psf
from spda_torch._cli.picture import draw_panels
from spda_torch._cli.record import make_record
from spda_torch._files import Image
from spda_torch._files.atomic import atomic_write

if TYPE_CHECKING:
    from spda_torch import Calibration, Result

# Catching warnings changes the whole process, and torch uses every core anyway.
_ONE_AT_A_TIME = threading.Lock()
_LEAST_WEIGHT_SHOWN = 0.005  # A smaller one would be printed as 0%.


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path
    preview: Path | None = None

    def absolute(self) -> "Job":
        return Job(self.source.absolute(), self.output.absolute(), self.preview and self.preview.absolute())

    def bounds(self, args: argparse.Namespace) -> dict[str, Path]:
        """The files for the ends of the error bars, if any are asked for."""
        return paths.bounds_of(self.output) if args.interval else {}

    @property
    def lazy(self) -> bool:
        """Whether the image goes from Zarr to Zarr a tile at a time, and is never loaded."""
        return formats.is_zarr(self.source) and formats.is_zarr(self.output)


@dataclass(frozen=True)
class _Loaded:
    """A job's input, as the library takes it."""

    source: Path
    image: Image
    counts: Any
    """[..., height, width], in Dask if the job is lazy."""
    maps: dict[str, Any]
    options: dict[str, Any]
    """The library's other keyword arguments."""


@dataclass
class Outcome:
    """Plain text only, so that it can come back from a worker."""

    summary: str = ""
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    note: str | None = None


def run_job(job: Job, args: argparse.Namespace, progress: bool = False, client: Any = None) -> Outcome:
    """`client` is the cluster for the tiles of a lazy job."""
    outcome = Outcome()
    with _ONE_AT_A_TIME, messages.redirect_warnings(outcome.warnings.append):
        try:
            image = inputs.read_input(job.source, args, job.lazy)
            outcome.summary = _denoise_file(job, image, args, progress, client)
            outcome.note = joint.suggestion(image, args)
        except Exception as error:  # Whatever is wrong with one file must not stop the rest.
            outcome.error = messages.describe(error)
    return outcome


def _denoise_file(job: Job, image: Image, args: argparse.Namespace, progress: bool, client: Any) -> str:
    if job.lazy and args.interval:
        raise ValueError("--interval needs the whole image in memory: write another format than Zarr")
    counts, maps = inputs.counts_and_maps(image, args)
    formats.check_output(job.output, args.dtype, image.with_planes(counts))
    options: dict[str, Any] = {
        **joint.axis_arguments(image, args),
        **psf.arguments(image, args),
        **{name: getattr(args, name) for name in ("dictionary", "device", "seed")},
        **({"interval": args.interval} if args.interval else {}),
    }
    loaded = _Loaded(job.source, image, counts, maps, options)
    # Opened before the work, so that a folder that cannot be written costs no time. The output is
    # published last: that it exists is what marks a file as finished.
    with atomic_write(job.output, args.overwrite) as output:
        if job.lazy:
            estimate, calibration = _denoise_by_tiles(loaded, output, args, progress, client)
            summary = "denoised a tile at a time, which measures no held-out gain"
        else:
            result = _denoise_whole(loaded, output, args, progress)
            estimate, summary = np.asarray(result.estimate), summarise(result)
            calibration = result.calibration
            for end, path in job.bounds(args).items():
                record = make_record(job.source, args, result, calibration) | {"bound": end}
                with atomic_write(path, args.overwrite) as scratch:
                    formats.write(scratch, image.with_planes(getattr(result, end)), record, args.dtype)
        if job.preview:
            from spda_torch._cli import samples  # Late, as it imports torch.

            maps = samples.calibrated(maps, calibration)
            kernels = options.get("psf", options.get("volume_psf"))
            slices = options["joint_axis"] if args.volume_psf else None
            picture = draw_panels(preview.panels(image, counts, estimate, maps, kernels, slices))
            with atomic_write(job.preview, args.overwrite) as scratch:
                picture.save(scratch)
    return summary


def _denoise_whole(loaded: _Loaded, output: Path, args: argparse.Namespace, progress: bool) -> "Result":
    image, counts, maps = loaded.image, loaded.counts, loaded.maps
    _check_range(counts, maps, args.dtype)
    formats.rehearse(output, image.with_planes(counts), make_record(loaded.source, args), args.dtype)
    from spda_torch._tiling.engine import KEEP_RUNS

    token = KEEP_RUNS.set(False)  # Only the summary is used, so each plane's dictionaries can be let go.
    try:
        result = spda_torch.denoise_detailed(counts, args.preset, **maps, **loaded.options, progress=progress)
    finally:
        KEEP_RUNS.reset(token)
    denoised = image.with_planes(np.asarray(result.estimate))
    formats.write(output, denoised, make_record(loaded.source, args, result, result.calibration), args.dtype)
    return result


def _denoise_by_tiles(
    loaded: _Loaded, output: Path, args: argparse.Namespace, progress: bool, client: Any
) -> tuple[Any, "Calibration | None"]:
    """Write the estimate and, for a preview, return it from the store, so that no tile is denoised twice."""
    from spda_torch._cli import samples, streaming  # Late, as it needs an extra.

    image, counts, maps = loaded.image, loaded.counts, loaded.maps
    # Built first, as that reads nothing and finds what is wrong with the arguments.
    estimate = spda_torch.denoise(counts, args.preset, **maps, **loaded.options)
    # The graph will find the same, but too late for the record, and perhaps on a worker.
    channel_axis = loaded.options["channel_axis"]
    found = samples.survey_of(counts, maps, channel_axis)
    calibration, warned = found.calibration(channel_axis, counts.ndim), found.announce()
    along = streaming.stored_axis(image, joint.axis_in_file(image, args))
    with streaming.scheduled(client, progress, along):
        streaming.check_values(counts, samples.calibrated(maps, calibration), along is not None, warned)
        record = make_record(loaded.source, args, calibration=calibration)
        formats.write(output, image.with_planes(estimate), record, args.dtype)
    return streaming.stored_planes(output, image) if args.preview else None, calibration


def _check_range(counts: np.ndarray, maps: dict[str, Any], dtype: str) -> None:
    """Each plane keeps its mean, so an integer type that cannot hold a mean cannot hold the result."""
    if np.dtype(dtype).kind != "f" and maps["mask"] is None and maps["exposure"] is None:
        means = counts.mean((-2, -1), dtype=float)
        if np.isfinite(means).all() and means.min() >= 0:
            formats.check_fits_in(dtype, float(means.min()), float(means.max()))


def summarise(result: "Result") -> str:
    gain = "not measured" if result.held_out_gain is None else f"{result.held_out_gain:.4f} nats a photon"
    ranked = sorted(result.scales.items(), key=lambda item: -item[1])
    scales = "; ".join(f"{label} ({weight:.0%})" for label, weight in ranked if weight >= _LEAST_WEIGHT_SHOWN)
    return f"held-out gain {gain}" + (f"; scales: {scales}" if scales else "")
