"""`spda denoise`: plan the files, run them here or on a cluster, and report on each."""

import argparse
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

from tqdm import tqdm

import spda_torch
from spda_torch import _files as formats
from spda_torch._cli import inputs, messages, paths, psf
from spda_torch._cli.job import Job, Outcome, run_job
from spda_torch._extras import require
from spda_torch._files.atomic import check_free


def run(args: argparse.Namespace) -> int:
    side_files = list(inputs.side_files(args).values())
    sources = paths.find_inputs(args.inputs, leave_out=side_files)
    output = paths.single_output(args)
    _check_flags(args)
    jobs, failed = _plan(sources, output, sources + side_files, args)
    failed += _run_and_report(jobs, args)
    if failed and len(sources) > 1:
        messages.error(
            f"{failed} of {len(sources)} files failed; --skip-finished reruns only what is missing"
        )
    return 1 if failed else 0


def _check_flags(args: argparse.Namespace) -> None:
    """Raise what would fail for every file, so that it is reported once and before any work."""
    if args.format:
        formats.check_output(Path(f"_.{args.format}"), args.dtype)
    inputs.reading_options(args)
    for name in inputs.side_files(args):
        if name in inputs.MAPS:
            inputs.read_side_file(name, args, lazy=True)
    psf.check_file(args)
    if args.interval:
        from spda_torch._arrays.intervals import check_interval

        deblurred = bool(args.psf or args.volume_psf)
        check_interval(args.interval, spda_torch.PRESETS[args.preset], deblurred, args.joint_axis is not None)
    if args.dictionary:
        spda_torch.load_dictionary(args.dictionary)
    if args.device and not args.scheduler:  # A cluster's devices are not this machine's.
        from spda_torch._tiling.device import choose_device

        choose_device(args.device)


def _run_and_report(jobs: list[Job], args: argparse.Namespace) -> int:
    """Print the outcome of each job as it ends, and return how many failed."""
    failed = 0
    noted: set[str] = set()  # A folder of like files gets its note once.
    progress = messages.wants_progress(args.quiet)
    here = ((job, run_job(job, progress)) for job in jobs)
    outcomes = _on_cluster(jobs, args.scheduler) if args.scheduler and jobs else here
    with (
        closing(outcomes),
        tqdm(total=len(jobs), unit="file", leave=False, disable=not progress or len(jobs) < 2) as bar,
    ):
        for job, outcome in outcomes:
            for warning in outcome.warnings:
                messages.warn(f"{job.source}: {warning}")
            if outcome.error is not None:
                failed += 1
                messages.error(f"{job.source}: {outcome.error}")
            elif not args.quiet:
                written = " and ".join(map(str, job.files.values()))
                messages.say(f"{job.source} -> {written}: {outcome.summary}")
                if outcome.note and outcome.note not in noted:
                    noted.add(outcome.note)
                    messages.note(f"{job.source}: {outcome.note}")
            bar.update()
    return failed


def _plan(
    sources: list[Path], output: Path | None, kept: list[Path], args: argparse.Namespace
) -> tuple[list[Job], int]:
    """The jobs to run, and how many sources were refused. The files in `kept` are never overwritten."""
    jobs, refused = [], 0
    claimed: dict[str, Path] = {}
    # Resolved once: comparing every output with every input would be quadratic in a large folder.
    by_inode = {path.stat().st_ino: path for path in kept if path.exists()}
    stores = [path.resolve() for path in kept if path.is_dir()]

    def same_inode(path: Path) -> list[Path]:
        return [by_inode[inode]] if path.exists() and (inode := path.stat().st_ino) in by_inode else []

    for source in sources:
        try:
            if not source.exists():
                raise FileNotFoundError("no such file or folder")
            target = output or paths.default_output(source, args)
            job = Job(source, target, args)
            for file in job.files.values():
                # Without case, as on macOS and Windows.
                if (owner := claimed.setdefault(str(file.resolve()).lower(), source)) != source:
                    raise ValueError(f"{file} is also the output of {owner}: run it apart, with another -o")
                paths.check_apart(file, stores, kept)
            finished = target.exists() and not formats.is_folder(target) and not same_inode(target)
            if args.skip_finished and finished:
                if not args.quiet:
                    messages.say(f"{source}: skipped, {target} exists")
                continue
            for file in job.files.values():
                check_free(file, args.overwrite, same_inode(file))
            jobs.append(job)
        except (ValueError, OSError) as error:
            refused += 1
            messages.error(f"{source}: {messages.describe(error)}")
    return jobs, refused


def _on_cluster(jobs: list[Job], address: str) -> Generator[tuple[Job, Outcome], None, None]:
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"no scheduler answers at {address} ({error}): check the address") from error
    with client:
        if not client.nthreads():
            messages.warn(f"the cluster at {address} has no workers yet: waiting for one")
        futures = {client.submit(run_job, job.absolute(), pure=False): job for job in jobs if not job.lazy}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # The file killed every worker that tried it, or the cluster is gone.
                outcome = Outcome(error=messages.describe(error))
            # Released at once, or the scheduler would run it again if its worker were lost.
            future.release()
            yield futures.pop(future), outcome
        for job in jobs:
            if job.lazy:  # Planned here, so that every worker gets some of its tiles.
                yield job, run_job(job.absolute(), client=client)
