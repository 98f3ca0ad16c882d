"""Denoising one file, here or on a cluster's worker."""

import argparse
import threading
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import spda_torch
from spda_torch import _files as formats
from spda_torch._cli import inputs, joint, messages, psf
from spda_torch._cli.picture import draw_panels, preview_panels
from spda_torch._cli.record import make_record
from spda_torch._files import Image
from spda_torch._files.atomic import atomic_write

if TYPE_CHECKING:
    from spda_torch import Result

# Catching warnings changes the whole process, and torch uses every core anyway.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path
    preview: Path | None = None

    def absolute(self) -> "Job":
        return Job(self.source.absolute(), self.output.absolute(), self.preview and self.preview.absolute())

    @property
    def lazy(self) -> bool:
        """Whether the image goes from Zarr to Zarr a tile at a time, and is never loaded."""
        return formats.is_zarr(self.source) and formats.is_zarr(self.output)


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
    counts, maps = inputs.counts_and_maps(image, args)
    formats.check_output(job.output, args.dtype, image.with_planes(counts))
    options: dict[str, Any] = {
        **joint.axis_arguments(image, args),
        **({"psf": psf.read_kernels(image, args)} if args.psf else {}),
        **maps,
        **{name: getattr(args, name) for name in ("dictionary", "device", "seed")},
    }
    # Opened before the work, so that a folder that cannot be written costs no time. The output is
    # published last: that it exists is what marks a file as finished.
    with ExitStack() as stack:
        output = stack.enter_context(atomic_write(job.output, args.overwrite))
        if job.lazy:
            from spda_torch._cli import streaming  # Late, as it needs an extra.

            # Built first, as that reads nothing and finds what is wrong with the arguments.
            estimate = spda_torch.denoise(counts, args.preset, **options)
            along = streaming.stored_axis(image, joint.axis_in_file(image, args))
            with streaming.scheduled(client, progress, along):
                streaming.check_values(counts, maps, joint=along is not None)
                formats.write(output, image.with_planes(estimate), make_record(job.source, args), args.dtype)
            if job.preview:  # From the store, so that no tile is denoised twice.
                estimate = streaming.stored_planes(output, image)
            summary = "denoised a tile at a time, which measures no held-out gain"
        else:
            _check_range(counts, maps, args.dtype)
            formats.rehearse(output, image.with_planes(counts), make_record(job.source, args), args.dtype)
            from spda_torch._arrays.engine import KEEP_RUNS  # Late, as it imports torch.

            stack.callback(KEEP_RUNS.reset, KEEP_RUNS.set(False))  # Only the summary is used.
            result = spda_torch.denoise_detailed(counts, args.preset, **options, progress=progress)
            estimate, summary = np.asarray(result.estimate), summarise(result)
            record = make_record(job.source, args, result)
            formats.write(output, image.with_planes(estimate), record, args.dtype)
        if job.preview:
            picture = draw_panels(_preview(image, counts, estimate, maps, options.get("psf")))
            picture.save(stack.enter_context(atomic_write(job.preview, args.overwrite)))
    return summary


def _check_range(counts: np.ndarray, maps: dict[str, Any], dtype: str) -> None:
    """Each plane keeps its mean, so an integer type that cannot hold a mean cannot hold the result."""
    if np.dtype(dtype).kind != "f" and maps["mask"] is None and maps["exposure"] is None:
        means = counts.mean((-2, -1), dtype=float)
        if np.isfinite(means).all() and means.min() >= 0:
            formats.check_fits_in(dtype, float(means.min()), float(means.max()))


def _preview(
    image: Image, counts: Any, estimate: Any, maps: dict[str, Any], kernels: np.ndarray | None
) -> dict[str, np.ndarray]:
    from spda_torch._cli import samples  # Late, as it imports torch.

    key = samples.middle(counts.shape, None if isinstance(counts, np.ndarray) else samples.SIDE)
    given = {"counts": counts, "estimate": estimate, **maps}
    part = {name: samples.cut(values, counts.shape, key) for name, values in given.items()}
    with np.errstate(divide="ignore", invalid="ignore"):  # A map may hold anything where a pixel is masked.
        photons, expected = (
            (part[name].astype(float) - part["offset"]) / part["gain"] for name in ("counts", "estimate")
        )
    photons[~np.isfinite(photons)] = np.nan
    expected[~np.isfinite(expected)] = 0
    seen = expected if kernels is None else psf.as_seen(expected, kernels)
    if part["mask"] is not None:
        photons[part["mask"]] = np.nan
    if part["exposure"] is not None:
        expected, seen = (values * np.nan_to_num(part["exposure"]) for values in (expected, seen))
        photons[~(part["exposure"] > 0)] = np.nan
    rows = slice(None, None, -1 if "fits" in image.native else 1)  # FITS starts at the bottom.
    panels = preview_panels(photons[rows], expected[rows])
    if kernels is not None:  # The counts can contradict only the scene as the detector saw it.
        panels.update([preview_panels(photons[rows], seen[rows]).popitem()])
    return panels


def summarise(result: "Result") -> str:
    gain = "not measured" if result.held_out_gain is None else f"{result.held_out_gain:.4f} nats a photon"
    ranked = sorted(result.scales.items(), key=lambda item: -item[1])
    scales = "; ".join(f"{label} ({weight:.0%})" for label, weight in ranked if weight >= 0.005)
    return f"held-out gain {gain}" + (f"; scales: {scales}" if scales else "")
