"""Two pretend GPUs, on a CPU build of torch.

A tensor on "cuda:N" is a wrapper round a CPU tensor. A dispatch mode runs each operator on the insides, after
applying CUDA's rules on mixing devices. So `is_cuda` is true and the package's own CUDA branches run.
It cannot show CUDA's rounding, speed, launch limits, streams or memory. It uses private names of one version
of torch, so its tests are skipped on any other.
"""

import ctypes
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from spda_torch._tiling import memory

TORCH_VERSION = "2.13."
aten, CPU = torch.ops.aten, torch.device("cpu")
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
PRODUCTS = (aten.mm, aten.bmm, aten.mv, aten.dot, aten.addmm, aten.baddbmm)


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held, device):
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=device
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("used outside pretend_gpus()")

    def new_tensor(self, data, **options):  # torch finds the index through the guard, which here is a no-op
        return torch.tensor(data, **{"dtype": self.dtype, "device": self.device, **options})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.cpu().numpy()


def each(function, value):
    """Apply `function` to the tensors in nested lists and tuples."""
    if isinstance(value, list | tuple):
        return type(value)([each(function, item) for item in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def inside(tensor):
    return getattr(tensor, "held", tensor)


class Rules(TorchDispatchMode):
    calls = uploads = 0  # of operators, and of tensors from the host

    def __init__(self):
        super().__init__()
        self.multiplications = Counter()  # in products of matrices, by dtype

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls += 1
        kwargs, op = dict(kwargs or {}), func.overloadpacket
        if op is aten._conj:  # a view that only sets a flag, which a wrapper would lose
            func = aten._conj_physical.default
        tensors = checked = []
        each(tensors.append, (args, *kwargs.values()))
        if op is aten.copy_:
            checked = tensors[:1]
        elif op in INDEXING:  # indices, and a scalar value, may be on the host
            indices = [i for i in args[1] if i is not None and i.is_cuda]
            checked = [args[0], *indices, *(v for v in args[2:3] if v.ndim or v.is_cuda)]
        elif torch.Tag.pointwise in func.tags or op in (aten.fill_, aten.masked_fill_):
            checked = [t for t in tensors if t.ndim or t.is_cuda]
        devices = {t.device for t in checked}
        if len(devices) > 1:
            raise RuntimeError(f"Expected all tensors to be on the same device: {func} got {devices}")
        device = kwargs.get("device") or next(iter(devices), CPU)
        if device.type in ("cuda", "meta"):  # the borrowed guard calls the current device "meta"
            device = torch.device("cuda", device.index or 0)
            if op in PRODUCTS and not args[0].is_floating_point():
                raise RuntimeError(f"{func} is not implemented on CUDA for {args[0].dtype}")
            if kwargs.get("device"):
                kwargs["device"] = CPU
        result = func(*each(inside, args), **{name: each(inside, value) for name, value in kwargs.items()})
        if device.type != "cuda":
            return result
        self.uploads += op in (aten._to_copy, aten.copy_) and not tensors[-1].is_cuda
        if op in PRODUCTS:
            self.multiplications[result.dtype] += result.numel() * args[-2].shape[-1]
        given = {id(inside(t)): t for t in tensors}
        result = each(lambda t: given[id(t)] if id(t) in given else OnGpu(t, device), result)
        if func.is_view:  # matmul(out=) asks whether two tensors share memory
            each(lambda view: torch._functionalize_unsafe_set(view, tensors[0]), result)
        return result


@contextmanager
def _pretend_gpus(free=15 * 2**30):
    # Indexing needs a device guard, which a CPU build lacks for CUDA (slot 1): lend it meta's (14), a no-op.
    c10 = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libc10.so"))
    registry = (ctypes.c_void_p * 15).in_dll(c10, "_ZN3c104impl26device_guard_impl_registryE")
    guard, registry[1] = registry[1], registry[1] or registry[14]
    lifted = torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)  # or torch.tensor(..., device=) bypasses the mode

    def mem_get_info(device):
        if device.index is None:  # as in torch 2.4
            raise ValueError(
                f"Expected a torch.device with a specified index or an integer, but got {device}"
            )
        return free, free

    answers = {"_lazy_init": None, "is_available": True, "is_bf16_supported": True, "device_count": 2}
    answers |= {"current_device": 0, "memory_reserved": 0, "memory_allocated": 0, "empty_cache": None}
    patches = {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}
    try:
        with mock.patch.multiple(torch.cuda, mem_get_info=mem_get_info, **patches), Rules() as rules:
            yield rules
    finally:
        torch._C._set_only_lift_cpu_tensors(lifted)
        registry[1] = guard
        memory._TURNS.reset()


@pytest.fixture
def pretend_gpus():
    """A context in which this thread has two GPUs, each with `free` bytes. Its value counts the `calls`."""
    if (
        not torch.__version__.startswith(TORCH_VERSION)
        or sys.platform != "linux"
        or torch.cuda.is_available()
    ):
        pytest.skip(f"needs torch {TORCH_VERSION}x on Linux, and no real GPU")
    return _pretend_gpus
