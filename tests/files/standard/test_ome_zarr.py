"""OME-Zarr, read and written without being loaded."""

import json
import weakref
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
import pytest
import zarr

import spda_torch
from spda_torch import _files as formats
from spda_torch import _limits
from spda_torch._cli import in_order, streaming
from spda_torch._files import FormatError, Image
from spda_torch._files.standard import ome_zarr

NEW_LIBRARY = not zarr.__version__.startswith("2.")
AXES = [
    {"name": "c", "type": "channel"},
    *({"name": name, "type": "space", "unit": "nanometer"} for name in "yx"),
]
STEPS = [{"type": "scale", "scale": [1, 70, 65]}, {"type": "translation", "translation": [0, 5, 6]}]
pytestmark = pytest.mark.usefixtures("folder")


def save(name, data, version="0.4"):
    """An image of [channel, y, x], with a coarser level that must not be taken for it."""
    options = {"zarr_format": 3 if version == "0.5" else 2} if NEW_LIBRARY else {}
    group = zarr.open_group(name, mode="w", **options)
    for path, level in (("fine", data), ("coarse", data[:, ::2, ::2])):
        create = group.create_array if NEW_LIBRARY else group.create
        create(name=path, shape=level.shape, chunks=(1, 8, 8), dtype=level.dtype)[:] = level
    datasets = [{"path": path, "coordinateTransformations": STEPS} for path in ("fine", "coarse")]
    ome = {
        "multiscales": [{"axes": AXES, "datasets": datasets}],
        "omero": {"channels": [{"label": "GFP"}] * len(data)},
    }
    group.attrs.update({"ome": {"version": version, **ome}} if version == "0.5" else ome)


@pytest.fixture
def stack(counts):
    return np.stack([counts, counts[::-1] * 2])


@pytest.fixture
def doubling(monkeypatch):
    """A lazy stand-in for the denoiser, which records where each block is computed."""
    workers = []

    def double(block):
        if block.size:
            workers.append(getattr(distributed.worker.thread_state, "execution_state", {}).get("worker"))
        return block * np.float32(2)

    monkeypatch.setitem(
        vars(spda_torch), "denoise", lambda counts, *_, **__: counts.map_blocks(double, dtype="f4")
    )
    return workers


@pytest.mark.parametrize("version", ["0.4", "0.5"] if NEW_LIBRARY else ["0.4"])
@pytest.mark.usefixtures("doubling")
def test_an_image_past_the_size_limit_keeps_its_metadata(spda, stack, version, monkeypatch):
    save("a.ome.zarr", stack, version)
    monkeypatch.setattr(_limits, "MAX_ELEMENTS", stack[0].size)
    assert "OME-Zarr to OME-Zarr" in spda("denoise", "a.ome.zarr", "-o", "b.tif").err[0]
    assert spda("denoise", "a.ome.zarr/", "--preview").status == 0
    group = zarr.open_group("a_denoised.ome.zarr", mode="r")
    np.testing.assert_array_equal(group["0"][:], stack * 2)
    ome = group.attrs["ome"] if version == "0.5" else group.attrs
    assert ome["multiscales"][0]["axes"] == AXES
    assert ome["multiscales"][0]["datasets"] == [{"path": "0", "coordinateTransformations": STEPS}]
    assert (ome["omero"]["channels"][1], group.attrs["spda"]["input"]) == ({"label": "GFP"}, "a.ome.zarr")
    assert Path("a_denoised_preview.png").exists()


def test_the_command_gives_what_the_library_gives(spda, counts):
    save("a.zarr", counts[None])
    np.save("mask.npy", counts == 3)
    assert spda("denoise", "a.zarr", "--preset", "fast", "--mask", "mask.npy").status == 0
    expected = spda_torch.denoise(counts, "fast", mask=counts == 3)
    np.testing.assert_allclose(formats.read(Path("a_denoised.zarr")).data[0], expected, rtol=1e-5)


def test_a_cluster_computes_the_blocks_of_one_image(spda, doubling, stack, monkeypatch):
    save("a.zarr", stack)
    monkeypatch.setattr(ome_zarr, "_TASK_BYTES", 1)
    monkeypatch.setattr(in_order, "BATCH", 1)
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        assert spda("denoise", "a.zarr", "--scheduler", cluster.scheduler_address).status == 0
        executed = cluster.workers[0].state.executed_count
    assert executed >= 8
    assert None not in doubling  # No block was computed outside a worker.
    np.testing.assert_array_equal(formats.read(Path("a_denoised.zarr")).data, stack * 2)


def test_overlapping_tiles_are_made_once_and_few_are_held_at_a_time(monkeypatch):
    made, held = [], []

    def tile(block):
        result = block + 1
        made.append(weakref.ref(result))
        held.append(sum(earlier() is not None for earlier in made))
        return result

    monkeypatch.setattr(in_order, "BATCH", 4)
    values = np.arange(160.0 * 16).reshape(160, 16)
    tiles = da.from_array(values, 4).map_blocks(tile, meta=values[:0, :0])
    blended = tiles.map_overlap(lambda block: np.roll(block, 1, 0), depth=1, boundary="none").rechunk(5)
    stored = np.zeros_like(values)
    with streaming.scheduled(None, False):
        da.store(blended, stored, lock=False)
    np.testing.assert_array_equal(stored[1:], values[:-1] + 1)
    assert len(made) == 40 * 4
    assert max(held) <= 6 * 4  # Six rows of the forty.


def test_other_formats_are_put_in_order_and_get_a_pyramid(stack, monkeypatch):
    monkeypatch.setattr(ome_zarr, "_CHUNK_SIDE", 8)
    image = Image(np.moveaxis(stack, 0, -1), "YXC", {"X": 2.0, "Y": 3.0}, channels=("a", "b"))
    formats.write(Path("a.zarr"), image, {})
    found = formats.read(Path("a.zarr"))
    assert (found.axes, found.spacing, found.channels) == ("CYX", image.spacing, image.channels)
    np.testing.assert_array_equal(found.data, stack)
    coarse = json.loads(Path("a.zarr/.zattrs").read_text())["multiscales"][0]["datasets"][1]
    assert [step[step["type"]] for step in coarse["coordinateTransformations"]] == [[1, 6, 4], [0, 1.5, 1]]
    means = stack[:, :10, :12].reshape(2, 5, 2, 6, 2).mean((2, 4))
    np.testing.assert_allclose(zarr.open("a.zarr/1", mode="r")[:], means)


def test_two_axes_besides_time_and_space_are_refused(stack):
    with pytest.raises(FormatError, match="cannot hold axes"):
        formats.check_output(Path("b.zarr"), "float32", Image(np.stack([stack] * 2), "CEYX"))


@pytest.mark.usefixtures("doubling")
def test_a_plain_array_with_named_axes_is_previewed_in_its_own_order(spda, stack):
    array = zarr.open("a.zarr", mode="w", shape=(11, 13, 2), dtype="u2")
    array[:], array.attrs["_ARRAY_DIMENSIONS"] = np.moveaxis(stack, 0, -1), ["y", "x", "energy"]
    assert spda("denoise", "a.zarr", "--preview").status == 0
    found = formats.read(Path("a_denoised.zarr"))
    assert found.axes == "EYX"
    np.testing.assert_array_equal(found.data, stack * 2)


def test_a_field_of_a_plate_is_selected(stack):
    for path in ("plate.zarr", "plate.zarr/A"):
        zarr.open_group(path, mode="w", **({"zarr_format": 2} if NEW_LIBRARY else {}))
    for field in range(2):
        save(f"plate.zarr/A/{field}", stack + field)
    with pytest.raises(FormatError, match=r"A/0 \(2x11x13\); A/1"):
        formats.read(Path("plate.zarr"))
    for found in (formats.read(Path("plate.zarr"), "A/1"), formats.read(Path("plate.zarr/A/1"))):
        np.testing.assert_array_equal(found.data, stack + 1)


@pytest.mark.parametrize(("value", "message"), [(-1, "negative"), (np.inf, "infinite")])
def test_a_bad_value_in_the_last_chunk_is_found_before_any_work(spda, doubling, stack, value, message):
    data = stack.astype(np.float32)
    data[-1, -1, -1] = value
    save("a.zarr", data)
    assert message in spda("denoise", "a.zarr").err[0]
    assert (doubling, list(Path().iterdir())) == ([], [Path("a.zarr")])


def test_a_damaged_last_chunk_is_found_before_any_work(spda, doubling, stack):
    save("a.zarr", stack.astype(np.float32))
    Path("a.zarr/fine/1.1.1").write_bytes(b"half")
    assert "cannot be decoded" in spda("denoise", "a.zarr").err[0]
    assert (doubling, list(Path().iterdir())) == ([], [Path("a.zarr")])


@pytest.mark.usefixtures("doubling")
def test_only_a_store_that_holds_no_input_is_replaced(spda, stack):
    save("a.zarr", stack)
    save("b.zarr", stack)
    Path("papers.zarr").mkdir()
    Path("papers.zarr/thesis.tex").touch()
    assert "--overwrite" in spda("denoise", "a.zarr", "-o", "b.zarr").err[0]
    assert "skipped" in spda("denoise", "a.zarr", "-o", "b.zarr/", "--skip-finished").out[0]
    for source, target in (("a.zarr", "a.zarr"), ("a.zarr/fine", "a.zarr"), ("a.zarr", "a.zarr/new.zarr")):
        assert "never overwritten" in spda("denoise", source, "-o", target, "--overwrite").err[0]
    for target in ("b.zarr", "papers.zarr"):
        assert spda("denoise", "a.zarr", "-o", target, "--overwrite").status == 0
    assert not Path("b.zarr/fine").exists()
    assert Path("papers.zarr/thesis.tex").exists()
    np.testing.assert_array_equal(formats.read(Path("b.zarr")).data, stack * 2)
