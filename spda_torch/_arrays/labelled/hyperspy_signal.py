"""HyperSpy's signals, lazy or not."""

from dataclasses import replace
from typing import Any

from ..._detector.conversion import is_instance
from ..._labels.axes import image_places, signal_kinds, signal_label
from ..._labels.grids import Grid
from .container import Container


def is_signal(value: object) -> bool:
    return is_instance(value, "hyperspy.signal", "BaseSignal")


def _roles(signal: Any) -> tuple[list[int], list[int]]:
    """Return the navigation axes and the signal axes."""
    manager = signal.axes_manager
    outer, inner = (
        sorted(a.index_in_array for a in axes) for axes in (manager.navigation_axes, manager.signal_axes)
    )
    return outer, inner


class SignalContainer(Container):
    def values(self) -> Any:
        return self.data.data

    def grid(self) -> Grid:
        manager, shape = self.data.axes_manager, self.data.data.shape
        axes = sorted((*manager.navigation_axes, *manager.signal_axes), key=lambda axis: axis.index_in_array)
        labels = [
            signal_label(
                axis.get_axis_dictionary() | ({} if axis.is_uniform else {"axis": axis.axis}), length
            )
            for axis, length in zip(axes, shape, strict=False)
        ]
        kinds, _ = signal_kinds(labels, _roles(self.data)[1])
        return Grid(shape, [replace(label, letter=kind) for label, kind in zip(labels, kinds, strict=True)])

    def image_axes(self, taken: set[int]) -> list[int]:
        grid, (outer, inner) = self.grid(), _roles(self.data)
        if max(len(outer), len(inner)) < 2:
            raise ValueError(
                "this signal holds no image, which needs two signal axes or two navigation axes: "
                "to treat a line scan as one, pass signal.as_signal2D((0, 1))"
            )
        kinds, picture = signal_kinds(grid.labels, inner)
        image = picture or image_places(kinds, grid.shape, inner if len(inner) == 1 else taken)
        if not taken.isdisjoint(image):
            raise ValueError(
                f"axes {image} of signal.data are the image, so neither can be channel_axis or joint_axis: "
                f"name another of {[label.name for label in grid.labels]}, or transpose the signal"
            )
        return image

    def places(self, value: Any, name: str) -> list[int] | None:
        if not is_signal(value) or value.data.size == 1:
            return None
        (outer, inner), (its_outer, its_inner) = _roles(self.data), _roles(value)
        # Axes keep their role where the numbers of them allow. So frame times may be a Signal1D too.
        for first, second in ((outer, inner), (inner, outer)):
            if len(its_outer) in (0, len(first)) and len(its_inner) in (0, len(second)):
                return first[: len(its_outer)] + second[: len(its_inner)]
        return outer if value.data.ndim == len(outer) else None

    def relabel(self, estimate: Any, exposure: Any, deblurred: bool) -> Any:
        result = self.data.deepcopy()
        result.data = estimate
        # HyperSpy would weight fits by the variance of the counts, and rebuild them from their decomposition.
        if result.metadata.has_item("Signal.Noise_properties"):
            del result.metadata.Signal.Noise_properties
        result.learning_results = type(result.learning_results)()
        quantity = result.metadata.get_item("Signal.quantity")
        if quantity and is_signal(exposure) and (per := exposure.metadata.get_item("Signal.quantity")):
            result.metadata.Signal.quantity = f"{quantity} / ({per})"
        return result
