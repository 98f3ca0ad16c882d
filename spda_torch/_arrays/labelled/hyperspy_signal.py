"""HyperSpy's signals, lazy or not."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..._detector.conversion import is_instance
from .container import Container


def is_signal(value: object) -> bool:
    return is_instance(value, "hyperspy.signal", "BaseSignal")


class SignalContainer(Container):
    def values(self) -> Any:
        return self.data.data

    def names(self) -> Sequence[Hashable | None]:
        manager = self.data.axes_manager
        axes = sorted((*manager.navigation_axes, *manager.signal_axes), key=lambda axis: axis.index_in_array)
        return [axis.name if isinstance(axis.name, str) else None for axis in axes]

    def image_axes(self, taken: set[int]) -> list[int]:
        manager = self.data.axes_manager
        axes = manager.signal_axes if manager.signal_dimension >= 2 else manager.navigation_axes
        if len(axes) < 2:
            raise ValueError(
                "this signal holds no image, which needs two signal axes or two navigation axes: "
                "to treat a line scan as one, pass signal.as_signal2D((0, 1))"
            )
        image = sorted(axis.index_in_array for axis in axes[:2])  # HyperSpy lists x and y first
        if not taken.isdisjoint(image):
            raise ValueError(
                f"axes {image} of signal.data are the image, so neither can be channel_axis or joint_axis: "
                f"name another of {list(self.names())}, or transpose the signal"
            )
        return image

    def bare_map(self, value: Any, name: str) -> Any:
        if not is_signal(value):
            return value
        own, its = self.data.axes_manager, value.axes_manager
        if (own.signal_dimension, its.signal_dimension, its.navigation_dimension) == (1, 1, 0):
            return value.data[(None,) * own.navigation_dimension]  # one spectrum, for every pixel
        if own.signal_dimension == 1 and value.data.ndim == own.navigation_dimension:
            return value.data[..., None]  # one value for each spectrum
        if its.signal_dimension == 0 and its.navigation_dimension == own.navigation_dimension > 0:
            return value.data[(..., *[None] * own.signal_dimension)]  # one value for each image
        return value.data

    def bare_psf(self, psf: Any, image_axes: Sequence[int]) -> Any:
        if not is_signal(psf):
            return psf
        if psf.data.ndim <= 2:
            return psf.data
        return np.moveaxis(psf.data, SignalContainer(psf).image_axes(set()), (-2, -1))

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
