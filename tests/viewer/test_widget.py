"""The plugin in a real viewer. Without napari or a display these are skipped: try `xvfb-run -a pytest`."""

import os
import sys
import tempfile
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spda_torch

if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
    pytest.skip("napari needs a display", allow_module_level=True)
SETTINGS = tempfile.TemporaryDirectory()  # or napari would save these windows' sizes as the user's own
os.environ["NAPARI_CONFIG"] = str(Path(SETTINGS.name, "settings.yaml"))
napari = pytest.importorskip("napari")
QtCore = pytest.importorskip("qtpy.QtCore", exc_type=ImportError)
QtTest = pytest.importorskip("qtpy.QtTest", exc_type=ImportError)

SCENE = np.full((37, 31), 1.0)
SCENE[10:28, 8:22] = 8
RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(SCENE)
STACK = RANDOM.poisson(SCENE * np.array([1, 2, 3])[:, None, None])
PATIENCE = 120  # seconds, after which a test has hung


@pytest.fixture(scope="module")
def window():
    viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window, monkeypatch):
    escaped = []  # Qt would abort on an exception in a slot, or hide it
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: escaped.append(error))
    yield window
    window.dims.ndisplay = 2
    window.layers.clear()
    assert not escaped


@pytest.fixture
def widget(viewer):
    dock, widget = viewer.window.add_plugin_dock_widget("spda-torch")
    choose(widget.preset, "fast")
    yield widget
    if widget.parent() is not None:
        viewer.window.remove_dock_widget(dock)


@pytest.fixture
def notices():
    manager = napari.utils.notifications.notification_manager
    before = len(manager.records)
    return lambda: [(str(notice.severity), notice.message) for notice in manager.records[before:]]


@pytest.fixture
def calls(monkeypatch):
    """Record the calls of the denoiser, and return the counts unchanged, so that each pixel can be traced."""
    recorded = []

    def identity(counts, **options):
        recorded.append({"counts": counts, **options})
        return SimpleNamespace(estimate=np.ma.filled(counts.astype(np.float32), -1), calibration=None)

    monkeypatch.setattr(spda_torch, "denoise_detailed", identity)
    return recorded


@pytest.fixture
def gate(monkeypatch):
    """Hold the real denoiser after its first step until `open` is set, and count its steps."""
    from spda_torch._napari.worker import Worker

    class Gate:
        open, steps, thread = threading.Event(), 0, None

    def advance(worker, share, real=Worker._advance):
        Gate.steps += share > 0 or Gate.steps > 0
        real(worker, share)
        if share > 0:
            Gate.thread = threading.current_thread()
            assert Gate.open.wait(PATIENCE)

    monkeypatch.setattr(Worker, "_advance", advance)
    yield Gate
    Gate.open.set()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        QtCore.QCoreApplication.processEvents()
        time.sleep(0.005)


def click(button):
    assert button.isEnabled()
    QtTest.QTest.mouseClick(button, QtCore.Qt.MouseButton.LeftButton)


def finish(widget, button):
    click(button)
    wait_until(widget.run_button.isEnabled)


def entries(menu):
    return [menu.itemText(row) for row in range(menu.count())]


def choose(menu, text):
    menu.setCurrentIndex(entries(menu).index(text))


def look_at(viewer, centre, zoom):
    camera = getattr(viewer, "scene", viewer).camera
    camera.center, camera.zoom = centre, zoom
    viewer.screenshot(flash=False)  # which draws the view


def corner_in(layer, part):
    """Return the index in `layer` of the first pixel of the layer `part`, as they lie in the world."""
    corner = np.array(layer.world_to_data(part.data_to_world([0] * part.ndim)))
    assert_allclose(corner, corner.round(), atol=1e-3)
    return corner.round().astype(int)


def test_the_result_is_that_of_denoise_and_lies_on_its_input(viewer, widget):
    frame = 4 * COUNTS + 100
    place = {"scale": (0.2, 0.3), "translate": (5, -7), "rotate": 30, "units": ("um", "um")}
    image = viewer.add_image(frame, name="cells", colormap="magma", metadata={"lens": 60}, **place)
    dead = np.zeros(SCENE.shape, np.uint8)
    dead[:, 15] = 3
    viewer.add_labels(dead, name="dead", **place)
    choose(widget.mask_layer, "dead")
    widget.gain.setText("4")
    widget.offset.setText("1e2")
    finish(widget, widget.run_button)
    result = viewer.layers["cells denoised"]
    assert_array_equal(result.data, spda_torch.denoise(frame, "fast", mask=dead, gain=4, offset=100))
    assert_array_equal(result.scale, image.scale)
    assert result.contrast_limits == image.contrast_limits
    assert_allclose(result.data_to_world((30, 20)), image.data_to_world((30, 20)))
    assert (result.units, result.colormap.name, result.metadata["lens"]) == (image.units, "magma", 60)
    assert result.metadata["spda_torch"].items() >= {"preset": "fast", "gain": 4, "mask": "dead"}.items()
    assert (widget.image.currentText(), widget.progress.value()) == ("cells", 100)


def test_the_viewer_responds_during_the_work_and_cancel_stops_it(viewer, widget, gate):
    viewer.add_image(STACK)
    click(widget.run_button)
    wait_until(lambda: gate.thread and widget.progress.value() > 0)
    assert gate.thread is not threading.main_thread()
    assert widget.progress.value() < 100 and not widget.run_button.isEnabled()
    click(widget.cancel_button)
    gate.open.set()
    wait_until(widget.run_button.isEnabled)
    assert (gate.steps, len(viewer.layers), widget.message.text()) == (2, 1, "Cancelled.")
    finish(widget, widget.run_button)
    assert_array_equal(viewer.layers[-1].data, spda_torch.denoise(STACK, "fast"))


def test_closing_the_widget_stops_the_work(viewer, widget, gate):
    viewer.add_image(STACK)
    click(widget.run_button)
    wait_until(lambda: gate.thread)
    viewer.window.remove_dock_widget(widget)
    gate.open.set()
    wait_until(widget.run_button.isEnabled)
    assert (gate.steps, len(viewer.layers)) == (2, 1)


def test_the_input_may_be_removed_during_the_work(viewer, widget, gate):
    viewer.add_image(COUNTS, name="cells", scale=(2, 3))
    click(widget.run_button)
    wait_until(lambda: gate.thread)
    viewer.layers.clear()
    gate.open.set()
    wait_until(widget.run_button.isEnabled)
    assert_array_equal(viewer.layers["cells denoised"].scale, (2, 3))


@pytest.mark.parametrize("kind", ["plain", "turned", "multiscale"])
def test_a_trial_is_what_is_in_view_and_lies_on_it(viewer, widget, calls, kind):
    data = np.arange(4 * 300 * 400).reshape(4, 300, 400)
    place = {"scale": (3, 0.5, 0.5), "translate": (6, 10, -20)}
    if kind == "turned":
        place |= {"rotate": 25, "affine": np.array([[2, 0, 9], [0, 1, 4], [0, 0, 1]])}
    lazy = da.from_array(data, 100)
    levels = [lazy, lazy[:, ::2, ::2]] if kind == "multiscale" else data
    image = viewer.add_image(levels, name="cells", **place)
    viewer.add_labels((data[0] % 7 == 0).astype(np.uint8), name="dead")
    choose(widget.mask_layer, "dead")
    centre = image.data_to_world((2, 200, 100))
    viewer.dims.set_point(0, centre[0])
    for zoom in (10, 20):
        look_at(viewer, centre, zoom)
        finish(widget, widget.trial_button)
    assert [layer.name for layer in viewer.layers] == ["cells", "dead", "cells trial"]
    trial = viewer.layers[-1]
    (plane, top, left), (planes, height, width) = corner_in(image, trial), trial.data.shape
    assert (plane, planes) == (2, 1) and height * width < calls[0]["counts"].size / 2
    assert_allclose([top + height / 2, left + width / 2], [200, 100], atol=2)
    if kind == "plain":  # then napari's own record of what it drew is exact, to a pixel or two
        assert_allclose(image.corner_pixels[:, 1:], [(top, left), (top + height, left + width)], atol=2)
    expected = np.where(data[0] % 7 == 0, -1, data[2])[top : top + height, left : left + width]
    assert_array_equal(trial.data[0], expected)
    finish(widget, widget.run_button)
    assert [layer.name for layer in viewer.layers] == ["cells", "dead", "cells denoised"]
    assert viewer.layers[-1].data.shape == data.shape


def test_a_trial_of_a_coarse_level_is_made_at_full_resolution(viewer, widget, calls):
    data = np.arange(3000 * 3000, dtype=np.float32).reshape(3000, 3000)
    image = viewer.add_image([data, data[::2, ::2], data[::4, ::4]])
    look_at(viewer, (2500, 2500), 0.25)
    assert image.data_level > 0
    finish(widget, widget.trial_button)
    top, left = corner_in(image, viewer.layers[-1])
    assert top > 0
    assert_array_equal(viewer.layers[-1].data, data[top:, left:])


def test_the_axes_on_screen_are_the_image_and_the_others_may_be_joint(viewer, widget, calls):
    cube = np.moveaxis(STACK, 0, -1)
    viewer.add_image(cube, name="cube", rgb=False, axis_labels=("y", "x", "energy"))
    viewer.dims.order = (2, 0, 1)
    assert entries(widget.joint_axis) == ["none", "energy (3 planes)"]
    choose(widget.joint_axis, "energy (3 planes)")
    viewer.reset_view()
    viewer.screenshot(flash=False)
    for button in (widget.trial_button, widget.run_button):
        finish(widget, button)
        assert_array_equal(calls[-1]["counts"], STACK)
        assert calls[-1]["joint_axis"] == 0
        assert_array_equal(viewer.layers[-1].data, cube)


def test_colours_are_denoised_without_their_opacity(viewer, widget):
    colours = np.moveaxis(STACK, 0, -1).astype(np.uint8)
    viewer.add_image(np.dstack([colours, np.full(SCENE.shape, 255, np.uint8)]), rgb=True)
    assert entries(widget.joint_axis) == ["none", "colour"]
    finish(widget, widget.run_button)
    assert viewer.layers[-1].rgb
    assert_array_equal(viewer.layers[-1].data, spda_torch.denoise(colours, "fast", channel_axis=-1))


def test_a_real_joint_axis_and_psf_give_what_the_library_gives(viewer, widget):
    psf = np.outer([1.0, 2, 1], [0, 1, 4, 2, 1])
    viewer.add_image(STACK, axis_labels=("time", "y", "x"))
    viewer.add_image(psf, name="bead")
    choose(widget.joint_axis, "time (3 planes)")
    choose(widget.psf_layer, "bead")
    finish(widget, widget.run_button)
    expected = spda_torch.denoise(STACK, "fast", joint_axis=0, psf=psf)
    assert_allclose(viewer.layers[-1].data, expected, rtol=1e-4)


def test_the_psf_layer_is_passed_on_unless_its_pixels_differ(viewer, widget, calls):
    viewer.add_image(COUNTS, scale=(0.1, 0.1))
    psf = viewer.add_image(np.arange(15.0).reshape(3, 5), name="bead")
    choose(widget.psf_layer, "bead")
    finish(widget, widget.run_button)
    psf.scale = (0.05, 0.05)
    finish(widget, widget.run_button)
    (call,) = calls
    assert_array_equal(call["psf"], psf.data)
    assert "resample the PSF" in widget.message.text()


def test_the_button_finds_the_gain_and_offset_of_the_sample(viewer, widget):
    viewer.open_sample("spda-torch", "time_lapse")
    finish(widget, widget.calibrate_button)
    assert widget.gain.value() == pytest.approx(4, rel=0.1)
    assert widget.offset.value() == pytest.approx(100, abs=1.5)


@pytest.mark.parametrize(("key", "name"), [("filaments", "filaments"), ("blurred_spots", "blurred spots")])
def test_a_sample_opens_ready_to_denoise(viewer, widget, key, name):
    viewer.open_sample("spda-torch", key)
    assert widget.image.currentText() == name
    assert 0.2 < viewer.layers[name].data.mean() < 2


def test_a_warning_is_shown_each_time_and_the_work_goes_on(viewer, widget, notices):
    viewer.add_image(16 * COUNTS)
    for _ in range(2):
        finish(widget, widget.run_button)
        assert "Warning: the values all differ by multiples of 16" in widget.message.text()
    assert [kind for kind, text in notices() if "multiples of 16" in text] == ["warning"] * 2
    assert len(viewer.layers) == 3


def test_errors_name_their_cause_and_leave_the_widget_ready(viewer, widget, notices):
    def refused(button, cause):
        finish(widget, button)
        assert cause in widget.message.text()
        assert notices()[-1][0] == "error" and cause in notices()[-1][1]

    viewer.add_image(np.full(STACK.shape, -5), name="cells")
    viewer.add_labels(np.zeros((5, 5), np.uint8), name="small")
    refused(widget.run_button, "negative values")
    assert "fill in gain and offset" in widget.message.text()
    look_at(viewer, (900, 900), 20)
    refused(widget.trial_button, "not in view")
    viewer.dims.ndisplay = 3
    refused(widget.trial_button, "switch the viewer to 2-D")
    choose(widget.psf_layer, "cells")
    refused(widget.run_button, "both the image and the PSF")
    for mask, cause in [("small", "has shape (5, 5)"), ("cells", "both the image and the mask")]:
        choose(widget.mask_layer, mask)
        refused(widget.calibrate_button, cause)
    for gain, cause in [("2,5", "type a number"), ("0", "positive")]:
        widget.gain.setText(gain)
        refused(widget.run_button, cause)
    assert len(viewer.layers) == 2


def test_too_large_a_layer_is_refused_before_it_is_loaded(viewer, widget):
    viewer.add_image(da.zeros((2**20, 64, 64), np.uint8, chunks=(2**10, 64, 64)), contrast_limits=(0, 1))
    finish(widget, widget.run_button)
    assert "past the limit" in widget.message.text()


def test_the_menus_follow_the_layers(viewer, widget):
    assert not widget.run_button.isEnabled()
    first, second = viewer.add_image(STACK, name="a"), viewer.add_image(COUNTS, name="b")
    viewer.add_points([[1, 1]])
    first.name = "<b>renamed"
    assert (entries(widget.image), widget.image.currentText()) == (["<b>renamed", "b"], "<b>renamed")
    assert entries(widget.joint_axis) == ["none", "axis 0 (3 planes)"]
    viewer.layers.remove(first)
    assert (widget.image.currentText(), entries(widget.joint_axis)) == ("b", ["none"])
    viewer.layers.remove(second)
    assert not widget.run_button.isEnabled()
