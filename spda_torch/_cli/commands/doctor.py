"""`spda doctor`: print versions and devices, and check each preset on each device against the CPU."""

import argparse
import platform
import time
from importlib import metadata

import numpy as np
import torch
from numpy.typing import NDArray

import spda_torch
from spda_torch._cli import messages
from spda_torch._tiling.device import choose_device

_PACKAGES = ("torch", "numpy", "scipy", "scikit-image")
_OPTIONAL = ("astropy", "h5py", "mrcfile", "imagecodecs", "matplotlib", "dask")
_SIDE = 40
_CPU = torch.device("cpu")
# Rounding differs between devices, and greedy choices carry that into the result. A fault moves it by about
# the whole error of the estimate.
_MOST_DIFFERENCE = 0.5  # Of the CPU's own error.
_MOST_ERROR = 0.5  # Of the error of the counts.


def run(args: argparse.Namespace) -> int:
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    chosen = gpus if args.device is None else [choose_device(args.device)]
    _describe_machine(gpus)
    devices = [_CPU, *(device for device in chosen if device.type != "cpu")]
    clean = _scene()
    counts = np.random.default_rng(0).poisson(clean)
    messages.say(
        f"denoising {_SIDE}x{_SIDE} pixels, whose counts have an RMS error of {_rms(counts - clean):.2f}:"
    )
    presets = [args.preset] if args.preset else list(spda_torch.PRESETS)
    failed = sum(_check_preset(preset, devices, counts, clean) for preset in presets)
    if failed:
        messages.error(f"{failed} of {len(presets) * len(devices)} checks failed: please report this output")
        return 1
    messages.say("all checks passed" + (" (no GPU was checked)" if len(devices) == 1 else ""))
    return 0


def _describe_machine(gpus: list[torch.device]) -> None:
    messages.say(f"spda {spda_torch.__version__}, Python {platform.python_version()}, {platform.platform()}")
    messages.say(", ".join(map(_version, _PACKAGES)))
    messages.say("optional: " + ", ".join(map(_version, _OPTIONAL)))
    messages.say(f"cpu: {platform.machine()}, threads for torch: {torch.get_num_threads()}")
    if not gpus:
        built = torch.version.cuda
        why = f"torch has CUDA {built}, but sees no device" if built else "this torch was built without CUDA"
        messages.say(f"no GPU: {why}")
    for gpu in gpus:
        try:
            found = torch.cuda.get_device_properties(gpu)
            messages.say(
                f"{gpu}: {found.name}, {found.total_memory / 2**30:.1f} GiB, CUDA {torch.version.cuda}"
            )
        except RuntimeError as error:
            messages.say(f"{gpu}: {messages.describe(error)}")


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} not installed"


def _scene() -> NDArray[np.float64]:
    """Return a slope and a disc, in photons."""
    y, x = np.mgrid[:_SIDE, :_SIDE] / _SIDE
    return 0.5 + 2 * x + 3 * (np.hypot(y - 0.5, x - 0.4) < 0.3)


def _check_preset(
    preset: str, devices: list[torch.device], counts: NDArray[np.int64], clean: NDArray[np.float64]
) -> int:
    """Print a line for each device, of which the CPU is the first, and return how many failed."""
    failed, on_cpu = 0, None
    for device in devices:
        start = time.perf_counter()
        try:
            estimate = spda_torch.denoise(counts, preset, device=device)
        except Exception as error:  # Whatever is wrong with one device must not hide the others.
            messages.say(f"{preset:12} {device!s:7} FAILED: {messages.describe(error)}")
            failed += 1
            continue
        line = f"{time.perf_counter() - start:5.1f} s, error {_rms(estimate - clean):.2f}"
        sound = _rms(estimate - clean) < _MOST_ERROR * _rms(counts - clean)
        if device == _CPU:
            on_cpu = estimate
        elif on_cpu is not None:
            line += f", differs from the CPU by {_rms(estimate - on_cpu) / _rms(on_cpu):.2%}"
            sound &= _rms(estimate - on_cpu) < _MOST_DIFFERENCE * _rms(on_cpu - clean)
        messages.say(f"{preset:12} {device!s:7} {line}: {'ok' if sound else 'FAILED'}")
        failed += not sound
    return failed


def _rms(values: NDArray[np.floating]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
