"""Choosing a device, and shielding the solver from the caller's precision and gradient modes."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from numpy.typing import NDArray

Device = str | int | torch.device | None


def parse_device(device: Device) -> torch.device | None:
    """Check the name alone: the device may be on another machine."""
    if device is None:
        return None
    try:
        parsed = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"unknown device {device!r}: use 'cpu', 'cuda' or 'cuda:N'") from error
    if parsed.type not in ("cpu", "cuda"):
        raise ValueError(f"device {device!r} is not supported: use 'cpu', 'cuda' or 'cuda:N'")
    return parsed


def choose_device(device: Device, counts: object = None) -> torch.device:
    """Return `device` if given, else that of `counts` if it is a CUDA tensor, else CUDA if there is one."""
    if (chosen := parse_device(device)) is None:
        if isinstance(counts, torch.Tensor) and counts.is_cuda:
            return counts.device
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device '{chosen}' is not available, as torch sees {torch.cuda.device_count()} GPUs: use 'cpu'"
        )
    return chosen


def like(counts: object, array: NDArray[Any]) -> Any:
    """Return `array` as a tensor on the device of `counts`, if those are a tensor."""
    return torch.from_numpy(array).to(counts.device) if isinstance(counts, torch.Tensor) else array


def expects_gpu(device: Device) -> bool:
    """Say whether work for `device` is likely to run on a GPU, though perhaps on another machine."""
    return torch.cuda.is_available() if (parsed := parse_device(device)) is None else parsed.type == "cuda"


def _set_precision(backend: Any, precision: str) -> None:
    """Set a backend's precision, by inheritance if that gives the same: it then goes on inheriting."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


class _FullPrecision:
    """Keeps TF32 and bfloat16 out of float32 products and convolutions.

    The switches belong to the whole process, so the first thread in sets them and the last out restores.
    """

    def __init__(self) -> None:
        self._users, self._undo = 0, ExitStack()
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._switch()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    def _switch(self) -> None:
        # torch 2.9 added a switch for each backend to the overall one, and wants the two kinds to agree.
        cudnn, mkldnn = torch.backends.cudnn, torch.backends.mkldnn
        others = (getattr(*name, None) for name in ((mkldnn, "matmul"), (mkldnn, "conv"), (cudnn, "conv")))
        backends: list[Any] = [
            b for b in (torch.backends.cuda.matmul, *others) if hasattr(b, "fp32_precision")
        ]
        if not backends:  # cuDNN uses TF32 unless it is told not to
            self._undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        for backend in backends:
            self._undo.callback(_set_precision, backend, backend.fp32_precision)
        with suppress(RuntimeError):  # raised if the caller has used the newer switches
            if (overall := torch.get_float32_matmul_precision()) != "highest":
                self._undo.callback(torch.set_float32_matmul_precision, overall)
                torch.set_float32_matmul_precision("highest")
        for backend in backends:
            backend.fp32_precision = "ieee"


_FULL_PRECISION = _FullPrecision()
if hasattr(os, "register_at_fork"):  # a DataLoader may fork while another thread holds the lock
    os.register_at_fork(after_in_child=_FULL_PRECISION.renew_lock)


@contextmanager
def isolated(device: torch.device) -> Iterator[None]:
    """Compute in true float32 and without gradients, then leave torch's state as it was found."""
    with _FULL_PRECISION, torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield
