"""Dask arrays give what arrays in memory give."""

import multiprocessing
import os
import sys

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

from spda_torch import denoise, denoise_detailed

pytestmark = pytest.mark.usefixtures("small_tiles")


def assert_same(lazy, expected, **options):
    assert (lazy.shape, lazy.dtype) == (expected.shape, expected.dtype)
    computed = lazy.compute(**options)
    assert (type(computed), computed.dtype) == (np.ndarray, expected.dtype)
    assert_allclose(computed, expected, rtol=1e-4, atol=1e-5)


def test_nothing_is_read_until_it_is_computed(cheap):
    def unreadable(block):
        raise OSError("read")

    counts = da.ones((200, 200), chunks=50).map_blocks(unreadable, meta=np.empty((0, 0)))
    lazy = denoise(counts, cheap)
    assert lazy.chunks == counts.chunks
    with pytest.raises(OSError, match="read"):
        lazy.compute()


@pytest.mark.parametrize(
    ("shape", "chunks", "scheduler"),
    [
        ((101, 83), 13, "threads"),
        ((49, 30), -1, "sync"),
        ((2, 20, 90), (1, 7, 90), "threads"),
        ((2, 5, 20, 20), (2, 3, 10, 10), "sync"),
        ((3, 20, 49), (3, 20, 49), "sync"),
    ],
)
def test_chunks_and_scheduler_make_no_difference(random, cheap_auto, shape, chunks, scheduler):
    counts = random.poisson(np.linspace(1, 9, shape[-1]), shape).astype(">u2")
    lazy = denoise(da.from_array(counts, chunks), cheap_auto, seed=2)
    assert_same(lazy, denoise(counts, cheap_auto, seed=2), scheduler=scheduler)


@pytest.mark.parametrize("wrap", [np.asanyarray, lambda array: da.from_array(array, 25, asarray=False)])
def test_every_option_is_passed_on(random, cheap, wrap):
    exposure = random.uniform(0.8, 1.2, (60, 70))
    values = 3 * random.poisson(2 * exposure[..., None], (60, 70, 3)) + random.normal(50, 3, (60, 70, 3))
    counts, mask = np.ma.array(values, mask=values > 65), random.random((60, 70, 1)) < 0.1
    options = {"channel_axis": -1, "gain": 3, "offset": 50, "dictionary": random.normal(size=(9, 6, 6))}
    lazy = da.from_array(counts, (32, 32, 2), asarray=False)
    assert_same(
        denoise(lazy, cheap, mask=wrap(mask), exposure=wrap(exposure), **options),
        denoise(counts, cheap, mask=mask, exposure=exposure, **options),
    )


@pytest.mark.parametrize("exposure", [2.0, np.linspace(1, 1.1, 60), np.arange(1, 4).reshape(3, 1, 1)])
def test_an_exposure_is_broadcast(random, cheap, exposure):
    counts = random.poisson(3, (3, 12, 60))
    lazy = denoise(da.from_array(counts), cheap, exposure=exposure)
    assert_same(lazy, denoise(counts, cheap, exposure=exposure))


def test_graphs_are_named_by_all_that_decides_them(counts, cheap_auto):
    lazy = da.from_array(counts)
    options = [{}, {}, {"seed": 1}, {"gain": 2}, {"preset": "fast"}]
    options += [{"offset": np.full(counts.shape, level)} for level in (1, 2)]
    options += [{"dictionary": np.eye(4)[None] * level} for level in (1, 2)]
    names = [denoise(lazy, **{"preset": cheap_auto, **each}).name for each in options]
    assert names[0] == names[1]
    assert len(set(names)) == len(names) - 1


def test_what_can_be_known_at_once_is_refused_at_once(cheap):
    lazy = da.ones((20, 20))
    for counts, options, message in [
        (lazy[lazy[:, 0] > 0], {}, "compute_chunk_sizes"),
        (da.ones((20, 20, 3)), {}, "channel_axis"),
        (lazy * 1j, {}, "complex"),
        (lazy, {"mask": np.ones((3, 3), bool)}, "mask has shape"),
        (lazy, {"exposure": da.ones((2, 20, 20))}, "exposure has shape"),
        (lazy, {"device": "gpu"}, "unknown device"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            denoise(counts, cheap, **options)
    with pytest.raises(TypeError, match="not lazy"):
        denoise_detailed(lazy, cheap)


@pytest.fixture
def quick_workers():
    """Start workers from one fresh process that has imported torch, rather than have each import it."""
    if sys.platform != "linux":
        yield
        return
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        distributed.utils.get_mp_context()  # which sets its own preloads the first time
        multiprocessing.set_forkserver_preload(["distributed", "dask.array", "zarr", "torch", "scipy.stats"])
        yield


def test_zarr_to_zarr_on_a_cluster_that_loses_a_worker(random, cheap, tmp_path, quick_workers):
    counts = random.poisson(3, (3, 80, 80)).astype(np.uint16)
    source, target, died = (tmp_path / name for name in ("in.zarr", "out.zarr", "died"))
    da.from_array(counts, (1, 32, 32)).to_zarr(str(source))

    def die_once(block, block_id=None):
        """End the worker that holds a finished block, so that its results must be made again."""
        if block_id == (1, 1, 1) and not died.exists():
            died.touch()
            os._exit(1)
        return block

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster),
    ):
        lazy = denoise(da.from_zarr(str(source)), cheap)
        lazy.map_blocks(die_once, meta=lazy._meta).to_zarr(str(target))
    assert died.exists()
    assert_allclose(zarr.open_array(str(target), mode="r")[:], denoise(counts, cheap), rtol=1e-4)
