"""Denoising one file, here or on a cluster's worker."""

import argparse
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import spda_torch
from spda_torch import _files as formats
from spda_torch._cli import inputs, joint, messages, paths, psf
from spda_torch._cli.picture import draw_panels
from spda_torch._cli.record import make_record
from spda_torch._files import Image
from spda_torch._files.atomic import atomic_write
from spda_torch._files.record import Record

if TYPE_CHECKING:
    from spda_torch import Calibration, Result

# Catching warnings changes the whole process, and torch uses every core anyway.
_ONE_AT_A_TIME = threading.Lock()
_LEAST_WEIGHT_SHOWN = 0.005  # A smaller one would be printed as 0%.


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path
    args: argparse.Namespace

    def absolute(self) -> "Job":
        """For workers, which read and write the files themselves, from another folder."""
        side_files = {name: path.absolute() for name, path in inputs.side_files(self.args).items()}
        args = argparse.Namespace(**{**vars(self.args), **side_files, "inputs": None})
        return Job(self.source.absolute(), self.output.absolute(), args)

    @property
    def files(self) -> dict[str, Path]:
        """All that is written: the "result" and, if asked for, the ends of its error bars and a "preview"."""
        marks = [*(paths.ENDS if self.args.interval else ()), *(["preview"] if self.args.preview else ())]
        return {"result": self.output} | {mark: paths.beside(self.output, mark) for mark in marks}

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


def run_job(job: Job, progress: bool = False, client: Any = None) -> Outcome:
    """`client` is the cluster for the tiles of a lazy job."""
    outcome = Outcome()
    with _ONE_AT_A_TIME, messages.redirect_warnings(outcome.warnings.append):
        try:
            image = inputs.read_input(job.source, job.args, job.lazy)
            outcome.summary = _Work(job, image, progress).run(client)
            outcome.note = joint.suggestion(image, job.args)
        except Exception as error:  # Whatever is wrong with one file must not stop the rest.
            outcome.error = messages.describe(error)
    return outcome


class _Work:
    """A job's input as the library takes it, and the two ways to denoise that."""

    def __init__(self, job: Job, image: Image, progress: bool) -> None:
        self.job, self.image, self.progress, args = job, image, progress, job.args
        if job.lazy and args.interval:
            raise ValueError("--interval needs the whole image in memory: write another format than Zarr")
        self.counts, self.maps = inputs.counts_and_maps(image, args)
        formats.check_output(job.output, args.dtype, image.with_planes(self.counts))
        self.options: dict[str, Any] = {
            **joint.axis_arguments(image, args),
            **psf.arguments(image, args),
            **{name: getattr(args, name) for name in ("preset", "dictionary", "device", "seed")},
            **({"interval": args.interval} if args.interval else {}),
        }

    def run(self, client: Any) -> str:
        """Write all of the job's files, and return a summary."""
        # Opened before the work, so that a folder that cannot be written costs no time. The output is
        # published last: that it exists is what marks a file as finished.
        with atomic_write(self.job.output, self.job.args.overwrite) as output:
            return self._by_tiles(output, client) if self.job.lazy else self._whole(output)

    def _whole(self, output: Path) -> str:
        source, args = self.job.source, self.job.args
        _check_range(self.counts, self.maps, args.dtype)
        formats.rehearse(output, self.image.with_planes(self.counts), make_record(source, args), args.dtype)
        from spda_torch._tiling.engine import KEEP_RUNS

        token = KEEP_RUNS.set(False)  # Only the summary is used, so each plane's dictionaries can be let go.
        try:
            result = spda_torch.denoise_detailed(
                self.counts, **self.maps, **self.options, progress=self.progress
            )
        finally:
            KEEP_RUNS.reset(token)
        record = make_record(source, args, result, result.calibration)
        self._write(output, result.estimate, record)
        for end in paths.ENDS if args.interval else ():
            with atomic_write(self.job.files[end], args.overwrite) as scratch:
                self._write(scratch, getattr(result, end), record | {"bound": end})
        if args.preview:
            self._preview(result.estimate, result.calibration)
        return summarise(result)

    def _by_tiles(self, output: Path, client: Any) -> str:
        from spda_torch._cli import samples, streaming  # Late, as it needs an extra.

        counts, maps, args = self.counts, self.maps, self.job.args
        # Built first, as that reads nothing and finds what is wrong with the arguments.
        estimate = spda_torch.denoise(counts, **maps, **self.options)
        # The graph will find the same, but too late for the record, and perhaps on a worker.
        found, calibration = samples.survey_of(counts, maps, self.options["channel_axis"])
        warned = found.announce()
        along = streaming.stored_axis(self.image, joint.roles(self.image, args).joint)
        with streaming.scheduled(client, self.progress, along):
            streaming.check_values(counts, samples.calibrated(maps, calibration), along is not None, warned)
            self._write(output, estimate, make_record(self.job.source, args, calibration=calibration))
        if args.preview:  # From the store, so that no tile is denoised twice.
            self._preview(streaming.stored_planes(output, self.image), calibration)
        return "denoised a tile at a time, which measures no held-out gain"

    def _write(self, path: Path, planes: Any, record: Record) -> None:
        formats.write(path, self.image.with_planes(planes), record, self.job.args.dtype)

    def _preview(self, estimate: Any, calibration: "Calibration | None") -> None:
        from spda_torch._cli import preview, samples  # Late, as they import torch.

        maps = samples.calibrated(self.maps, calibration)
        picture = draw_panels(preview.panels(self.image, self.counts, estimate, maps, self.options))
        with atomic_write(self.job.files["preview"], self.job.args.overwrite) as scratch:
            picture.save(scratch)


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
