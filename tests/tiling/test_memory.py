"""Batches and chunks fit the memory there is. The GPU here is only a set of answers about its memory."""

import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch.utils._python_dispatch import TorchDispatchMode

from spda_torch import PRESETS, denoise
from spda_torch._numerics.chunks import chunk_elements, chunks
from spda_torch._tiling import memory
from spda_torch._tiling.footprint import image_bytes
from spda_torch._tiling.memory import in_batches, within_memory

GPU = torch.device("cuda", 0)
FREE = 2**30


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(memory, "_TURNS", memory._Turns())
    monkeypatch.setattr(memory, "_free_bytes", lambda gpu: FREE)
    monkeypatch.setattr(torch, "eye", lambda *_, **__: torch.ones(1, 1))


def pieces():
    """Count the chunks in as many elements as would fill the GPU."""
    return len(list(chunks(2**10, FREE // 64 // 2**10)))


class PeakBytes(TorchDispatchMode):
    """The most that tensors made by operators took at one time."""

    def __init__(self):
        super().__init__()
        self.live, self.now, self.peak = {}, 0, 0

    def release(self, key):
        self.now -= self.live.pop(key)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, torch.Tensor) and id(storage := tensor.untyped_storage()) not in self.live:
                self.live[id(storage)] = storage.nbytes()
                self.now += storage.nbytes()
                weakref.finalize(storage, self.release, id(storage))
        self.peak = max(self.peak, self.now)
        return result


@pytest.mark.parametrize(
    ("settings", "side", "peak"),
    [
        (PRESETS["paper-binned"], 16, 3),
        (replace(PRESETS["paper"], rounds=1, passes=1, prune=False), 20, 3),
        (PRESETS["fast"], 64, 3),
        (PRESETS["auto"], 12, 0.2),
    ],
    ids=["paper-binned", "unpruned", "fast", "faint auto"],
)
def test_the_footprint_bounds_what_a_run_takes_and_is_near_it(random, settings, side, peak):
    stack = random.poisson(peak * (0.3 + np.tri(side)), (3, side, side))
    with chunk_elements(2**18), PeakBytes() as measured:
        denoise(stack, settings, mask=np.eye(side, dtype=bool), device="cpu")
    assert 1 <= 3 * image_bytes(settings, 0, (side, side)) / measured.peak < 4


def test_tiny_images_are_batched_by_their_dictionaries(monkeypatch, random):
    sizes = []

    def restore(photons, *_):
        sizes.append(len(photons))
        return photons, [], None

    monkeypatch.setattr("spda_torch._tiling.solvers.restore", restore)
    stack = random.poisson(0.1 + np.tri(16), (300, 16, 16))
    for atoms in (400, 1600):
        sizes.clear()
        denoise(stack, "paper-binned", dictionary=random.normal(size=(atoms, 20, 20)), device="cpu")
        assert sum(sizes) == 300
        assert 0.1 < max(sizes) * 2 * atoms * 400 * 4 / memory.CPU_BATCH_BYTES < 0.25  # one copy, two phases


def test_a_batch_takes_half_of_a_gpu_and_chunks_the_rest(gpu):
    done = list(in_batches(lambda part: pieces(), 8, FREE // 8, GPU))
    assert done == [(slice(0, 4), 2), (slice(4, 8), 2)]
    assert [part for part, _ in in_batches(lambda part: None, 2, 2 * FREE, GPU)] == [slice(0, 1), slice(1, 2)]


def test_the_batch_and_the_chunks_halve_until_they_fit_and_stay_so(gpu):
    tries, before = [], pieces()

    def solve(part):
        tries.append((part.start, part.stop, pieces()))
        if part.stop - part.start > 2:
            raise torch.cuda.OutOfMemoryError

    assert len(list(in_batches(solve, 8, FREE // 16, GPU))) == 4
    assert tries == [(0, 8, 2), (0, 4, 4), (0, 2, 8), (2, 4, 8), (4, 6, 8), (6, 8, 8)]
    assert pieces() == before


@pytest.mark.parametrize(
    ("error", "message", "retried"),
    [
        (torch.cuda.OutOfMemoryError, "no luck", True),
        (RuntimeError, "cuFFT error: CUFFT_ALLOC_FAILED", True),
        (RuntimeError, "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling", True),
        (RuntimeError, "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED", True),
        (RuntimeError, "CUDA error: an illegal memory access was encountered", False),
    ],
)
def test_a_job_that_cannot_succeed_raises_its_error(gpu, error, message, retried):
    tries = []

    def job():
        tries.append(None)
        raise error(message)

    with pytest.raises(error, match=message):
        within_memory(job, GPU)
    assert (len(tries) > 1) == retried


def test_threads_take_turns_on_a_gpu_and_measure_its_memory_in_their_turn(gpu, monkeypatch):
    events = []
    monkeypatch.setattr(memory, "_free_bytes", lambda gpu: events.append("measure") or FREE)

    def job():
        time.sleep(0.02)  # lets another thread in, if it may
        events.append("done")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: within_memory(job, GPU), range(4)))
    assert events == ["measure", "done"] * 4


def test_two_gpus_work_together_once_linear_algebra_was_loaded_by_one_thread(gpu, monkeypatch):
    events, together = [], threading.Barrier(2, timeout=30)

    def first_call(matrix):
        events.append("loading")
        time.sleep(0.02)
        events.append("loaded")

    monkeypatch.setattr(torch.linalg, "inv_ex", first_call)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda index: within_memory(together.wait, torch.device("cuda", index)), range(2)))
    assert events == ["loading", "loaded"] * 2


@pytest.mark.parametrize(("preset", "blurred"), [("fast", False), ("fast", True), ("instant", True)])
def test_the_footprint_bounds_a_crowded_star_field(random, preset, blurred):
    scene, line = np.full((56, 56), 0.2), np.exp(-(np.arange(-5, 6) ** 2) / 2.88)
    scene[3::7, 3::7] = 1000
    settings = replace(PRESETS[preset], scales=(), filters=())
    counts = random.poisson(gaussian_filter(scene, 1.2), (2, 56, 56))
    with chunk_elements(2**16), PeakBytes() as measured:
        denoise(counts, settings, psf=np.outer(line, line) if blurred else None, device="cpu")
    assert 1 <= 2 * image_bytes(settings, 0, scene.shape, blurred) / measured.peak < 4
