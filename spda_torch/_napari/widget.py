"""The plugin's one widget."""

from collections.abc import Callable
from functools import partial
from typing import Any

import napari
from napari.layers import Image, Labels
from napari.utils import notifications
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QFormLayout, QLabel, QProgressBar, QPushButton, QWidget

from .. import __version__
from .._algorithm.presets import PRESETS
from .._detector.units import CALIBRATE
from .._detector.warning import DataWarning
from . import layers, tasks
from .fields import Choice, Number
from .worker import Worker

_NONE = {None: "none"}
_BAR_STEPS = 100
_LEAST_WIDTH = 260  # pixels, at which a layer's name and a warning can be read
_CHANGES = ("inserted", "removed", "reordered", "name", "data", "axis_labels")  # of layers, that menus show
_RECORD = "spda_torch"  # the key of a result's settings, in its layer's metadata


def _in_our_words(message: object) -> str:
    """Point to the widget's fields where the library points to its arguments."""
    return str(message).replace(CALIBRATE, "fill in gain and offset, or leave them empty")


def _key(layer: Any) -> str:
    """Return what stands for `layer` in a menu. Unlike its name, it never changes."""
    return str(layer.unique_id)


class DenoiseWidget(QWidget):
    """Denoise an image layer, or the part of it that is in view, into a new layer."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._worker: Worker | None = None
        self._use_result: Callable[[Any], str] | None = None
        self._outcome = ""
        self._warnings: list[str] = []
        self._trial: str | None = None  # the key of the last trial's layer, which the next one replaces

        self.image = Choice("Raw counts, or a camera's raw values.")
        self.preset = Choice(
            "auto is the most accurate; fast and instant are for first looks and large data."
        )
        self.joint_axis = Choice("An axis whose planes show related scenes, such as time, depth or colour.")
        self.gain = Number("gain", "The rise in a pixel's value for each photon.", positive=True)
        self.offset = Number("offset", "A pixel's value without light.", positive=False)
        self.mask_layer = Choice("Pixels that are not zero in this layer are missing, and are filled in.")
        self.psf_layer = Choice("A 2-D point spread function, centred, on the image's pixels.")
        self.volume_psf_layer = Choice("Or a 3-D one, whose first axis runs along the joint axis.")
        self.calibrate_button = QPushButton("Estimate gain and offset")
        self.trial_button = QPushButton("Try the visible region")
        self.run_button = QPushButton("Denoise")
        self.cancel_button = QPushButton("Cancel")
        self.progress = QProgressBar()
        self.message = QLabel()
        self._lay_out()

        self.preset.offer({name: name for name in PRESETS}, "auto")
        self.calibrate_button.clicked.connect(lambda: self._begin(self._calibrate))
        self.trial_button.clicked.connect(lambda: self._begin(partial(self._denoise, trial=True)))
        self.run_button.clicked.connect(lambda: self._begin(partial(self._denoise, trial=False)))
        self.cancel_button.clicked.connect(self._cancel)
        self.image.currentIndexChanged.connect(self._refresh)
        self._viewer.layers.events.connect(self._layers_changed)
        self._viewer.dims.events.order.connect(self._refresh)
        self._viewer.dims.events.axis_labels.connect(self._refresh)
        self._refresh()

    def _lay_out(self) -> None:
        self.setMinimumWidth(_LEAST_WIDTH)
        self.message.setWordWrap(True)
        self.message.setTextFormat(Qt.TextFormat.PlainText)  # it quotes the names of users' layers
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.message.setAlignment(Qt.AlignmentFlag.AlignTop)
        form = QFormLayout(self)
        form.addRow("image", self.image)
        form.addRow("preset", self.preset)
        form.addRow("joint axis", self.joint_axis)
        form.addRow("gain", self.gain)
        form.addRow("offset", self.offset)
        form.addRow(self.calibrate_button)
        form.addRow("mask", self.mask_layer)
        form.addRow("PSF", self.psf_layer)
        form.addRow("3-D PSF", self.volume_psf_layer)
        form.addRow(self.trial_button)
        form.addRow(self.run_button)
        form.addRow(self.cancel_button, self.progress)
        form.addRow(self.message)

    def changeEvent(self, event: Any) -> None:
        """Stop the work when the widget is closed, which napari does by taking it out of its dock."""
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._cancel()
        super().changeEvent(event)

    # Keeping the menus in step with the viewer.

    def _layers_changed(self, event: Any) -> None:
        if event.type in _CHANGES:
            self._refresh()

    def _refresh(self, *_: Any) -> None:
        def entries(*kinds: Any) -> dict[Any, str]:
            return {_key(layer): layer.name for layer in self._viewer.layers if isinstance(layer, kinds)}

        # Of several images, the top one is the likeliest to be wanted, unless it is hidden or a result.
        images = [layer for layer in self._viewer.layers if isinstance(layer, Image)]
        likely = [_key(layer) for layer in images if layer.visible and _RECORD not in layer.metadata]
        self.image.offer(entries(Image), likely[-1] if likely else None)
        self.mask_layer.offer(_NONE | entries(Labels, Image))
        for choice in (self.psf_layer, self.volume_psf_layer):
            choice.offer(_NONE | entries(Image))
        image, dims = self._layer(self.image.currentData()), self._viewer.dims
        known = image is not None and image.ndim <= dims.ndim  # the viewer may not have caught up yet
        self.joint_axis.offer(_NONE | (layers.other_axes(image, dims) if known else {}))
        for button in (self.calibrate_button, self.trial_button, self.run_button):
            button.setEnabled(image is not None and self._worker is None)
        self.cancel_button.setEnabled(self._worker is not None and not self._worker.abort_requested)

    def _layer(self, key: str | None) -> Any:
        return next((layer for layer in self._viewer.layers if _key(layer) == key), None)

    # The two jobs. Each reads the fields now, and hands `_start` a task and what to do with its result.

    def _calibrate(self, image: Any) -> None:
        selection = self._select(image, layers.calibration_region(image, self._viewer.dims))
        self._start("Estimating gain and offset...", partial(tasks.calibrate, selection), self._fill_in)

    def _fill_in(self, calibration: tuple[float, float]) -> str:
        gain, offset = calibration
        self.gain.setText(f"{gain:.4g}")
        self.offset.setText(f"{offset:.6g}")
        return "Estimated from the noise. If you know the detector's own gain and offset, prefer those."

    def _denoise(self, image: Any, trial: bool) -> None:
        dims, joint_axis = self._viewer.dims, self.joint_axis.currentData()
        settings = {
            "preset": self.preset.currentData(),
            "gain": self.gain.value(),
            "offset": self.offset.value(),
        }
        if joint_axis is not None:
            settings["joint_axis"] = joint_axis
        region = layers.whole_region(image)
        if trial:
            corners = layers.view_corners(self._viewer, self.devicePixelRatioF())
            region = layers.visible_region(image, corners, joint_axis)
        selection = self._select(image, region)
        choices = {"psf": self.psf_layer, "volume_psf": self.volume_psf_layer}
        psfs = {
            role: layer for role, c in choices.items() if (layer := self._layer(c.currentData())) is not None
        }
        for role, psf in psfs.items():
            layers.check_psf(psf, image, dims, joint_axis if role == "volume_psf" else None)
        sources = {"image": image, "mask": self._layer(self.mask_layer.currentData()), **psfs}
        names = {role: layer.name for role, layer in sources.items() if layer is not None}
        properties = {
            **layers.placement(image, selection.region),
            "name": f"{image.name} {'trial' if trial else 'denoised'}",
            "metadata": {**image.metadata, _RECORD: {"version": __version__, **names, **settings}},
        }
        kernels = {role: layers.full_resolution(psf) for role, psf in psfs.items()}
        task = partial(tasks.denoise, selection, kernels, settings)
        self._start(f"Denoising {image.name}...", task, partial(self._add_layer, properties, trial))

    def _add_layer(self, properties: dict[str, Any], trial: bool, result: tasks.Denoised) -> str:
        estimate, calibration = result
        if calibration is not None:
            properties["metadata"][_RECORD]["calibration"] = calibration
        if (last_trial := self._layer(self._trial)) is not None:
            del self._viewer.layers[last_trial.name]
        layer = self._viewer.add_image(estimate, **properties)
        self._trial = _key(layer) if trial else None
        return f'Added the layer "{layer.name}".'

    def _select(self, image: Any, region: list[slice]) -> layers.Selection:
        return layers.select(image, self._layer(self.mask_layer.currentData()), self._viewer.dims, region)

    # Running a job, and saying how it went.

    def _begin(self, job: Callable[[Any], None]) -> None:
        self._warnings = []
        try:
            job(self._layer(self.image.currentData()))
        except ValueError as error:
            self._failed(error)

    def _start(
        self, doing: str, task: Callable[[tasks.Listener], Any], use_result: Callable[[Any], str]
    ) -> None:
        self._worker, self._use_result = Worker(task), use_result
        self._worker.advanced.connect(self._advanced)
        self._worker.warned.connect(self._warned)
        self._worker.errored.connect(self._failed)
        self._worker.returned.connect(self._returned)
        self._worker.finished.connect(self._finished)
        self.destroyed.connect(self._worker.quit)
        self._advanced(0)
        self._say(doing)
        self._refresh()
        self._worker.start()

    def _cancel(self) -> None:
        if self._worker is not None:
            self._worker.quit()
            self._say("Cancelling, at the end of this step...")
            self._refresh()

    def _advanced(self, done: float) -> None:
        self.progress.setMaximum(_BAR_STEPS if done else 0)  # with no range, the bar just shows activity
        self.progress.setValue(round(done * _BAR_STEPS))

    def _clear_progress(self) -> None:
        self.progress.setMaximum(_BAR_STEPS)
        self.progress.reset()

    def _warned(self, details: tuple[Any, ...]) -> None:
        text, category = _in_our_words(details[0]), details[1]
        if not issubclass(category, DataWarning):
            notifications.notification_manager.receive_warning(*details)
        elif text not in self._warnings:
            self._warnings.append(text)
            notifications.show_warning(text)  # napari's own relay would show it only for the first image
            self._say(self._outcome)

    def _failed(self, error: Exception) -> None:
        self._clear_progress()
        self._say(f"Error: {_in_our_words(error) or type(error).__name__}")
        notifications.notification_manager.receive_error(type(error), error, error.__traceback__)

    def _returned(self, result: Any) -> None:
        # A click on Cancel may come while the result is on its way here.
        if self._worker is not None and self._use_result is not None and not self._worker.abort_requested:
            self._advanced(1)
            self._say(self._use_result(result))

    def _finished(self) -> None:
        if self._worker is not None:
            self.destroyed.disconnect(self._worker.quit)
            if self._worker.abort_requested:
                self._clear_progress()
                self._say("Cancelled.")
        self._worker = self._use_result = None
        self._refresh()

    def _say(self, outcome: str) -> None:
        """Show `outcome` above the warnings, which stay here after napari's notices have faded."""
        self._outcome = outcome
        self.message.setText("\n\n".join([outcome, *(f"Warning: {text}" for text in self._warnings)]))
