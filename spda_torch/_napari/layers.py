"""Between napari's layers and arrays: which part of a layer to take, and where its result belongs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._detector.conversion import as_array
from .._labels.axes import SAME_SIZE, Label, warn_of_sides
from .._limits import check_size

Region = tuple[slice, ...]

_CALIBRATION_PLANES = 16  # so that a long series on disk is not loaded for two numbers
_COPIED = (
    *("scale", "rotate", "shear", "units", "axis_labels"),
    *("contrast_limits", "gamma", "rgb", "blending", "opacity"),
)


@dataclass(frozen=True, eq=False)
class Selection:
    """A region of an image layer and of its mask. It holds no layer, so another thread may load it."""

    data: Any
    mask: Any  # with the layer's last axes, less the colour; or None
    region: Region  # over all axes of `data`
    image_axes: tuple[int, int]
    rgb: bool

    @property
    def order(self) -> list[int]:
        """The axes of `data`, with the image's last."""
        return [*(axis for axis in range(len(self.region)) if axis not in self.image_axes), *self.image_axes]

    def load(self) -> NDArray[Any]:
        """Return the counts [..., height, width], as a masked array if there is a mask."""
        check_size([len(range(n)[part]) for n, part in zip(self.data.shape, self.region, strict=True)])
        counts = as_array(self.data[self.region], "counts")
        if self.mask is not None:
            spatial = self.region[:-1] if self.rgb else self.region
            missing = np.asarray(self.mask[spatial[-len(self.mask.shape) :]]) != 0
            missing = np.broadcast_to(missing[..., None] if self.rgb else missing, counts.shape)
            counts = np.ma.masked_array(counts, missing.copy())
        return counts.transpose(self.order)


def full_resolution(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def image_axes(layer: Any, dims: Any) -> tuple[int, int]:
    """Return the two axes of `layer` that the viewer's `dims` show as a picture."""
    lacking = dims.ndim - layer.ndim  # napari lines up the last axes of all layers
    first, second = sorted([axis - lacking for axis in dims.order if axis >= lacking][-2:])
    return first, second


def other_axes(layer: Any, dims: Any) -> dict[int, str]:
    """Describe each axis of `layer` that could be the joint axis."""
    shape, shown = full_resolution(layer).shape, image_axes(layer, dims)
    found = {}
    for axis in sorted(set(range(layer.ndim)) - set(shown)):
        labels = layer.axis_labels[axis], dims.axis_labels[axis - layer.ndim]
        # Until it is named, napari labels an axis with a number.
        named = [label for label in labels if not label.removeprefix("axis ").lstrip("-").isdigit()]
        found[axis] = f"{named[0] if named else f'axis {axis}'} ({shape[axis]} planes)"
    return found | ({layer.ndim: "colour"} if layer.rgb else {})


def whole_region(layer: Any) -> list[slice]:
    region = [slice(0, length) for length in full_resolution(layer).shape]
    if layer.rgb:
        region[-1] = slice(0, 3)  # a fourth band is opacity, and holds no photons
    return region


def view_corners(viewer: Any, pixel_ratio: float) -> NDArray[np.float64]:
    """Return the four corners of the canvas, as points of the world [4, axes].

    A layer's own `corner_pixels` will not do: for a multiscale layer they span all that it has loaded.
    """
    if viewer.dims.ndisplay == 3:
        raise ValueError("the 3-D view has no visible region: switch the viewer to 2-D")
    if hasattr(viewer, "scene"):
        camera, size = viewer.scene.camera, viewer.canvas.viewbox_size(viewer.layers)
    else:  # before napari 0.9, only a picture of the canvas tells its size
        camera, size = viewer.camera, np.divide(viewer.screenshot(flash=False).shape[:2], pixel_ratio)
    corners = np.tile(np.array(viewer.dims.point, float), (4, 1))
    signs = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
    corners[:, list(viewer.dims.displayed)] = camera.center[-2:] + signs * size / (2 * camera.zoom)
    return corners


def visible_region(layer: Any, corners: NDArray[np.float64], joint_axis: int | None) -> list[slice]:
    """Return the pixels that lie within `corners`, through the whole of the joint axis."""
    region = whole_region(layer)
    pixels = np.rint([layer.world_to_data(corner) for corner in corners]).astype(int)
    for axis in set(range(layer.ndim)) - {joint_axis}:
        start, stop = max(pixels[:, axis].min(), 0), min(pixels[:, axis].max() + 1, region[axis].stop)
        if start >= stop:
            raise ValueError(f"{layer.name} is not in view: move to a part of it, or reset the view")
        region[axis] = slice(int(start), int(stop))
    return region


def calibration_region(layer: Any, dims: Any) -> list[slice]:
    """Return a few whole planes, spread through the layer."""
    region, planes = whole_region(layer), _CALIBRATION_PLANES
    for axis in other_axes(layer, dims):
        length = region[axis].stop
        region[axis] = slice(0, length, math.ceil(length / planes))
        planes = max(1, planes // len(range(length)[region[axis]]))
    return region


def select(layer: Any, mask_layer: Any, dims: Any, region: list[slice]) -> Selection:
    data, mask = full_resolution(layer), None
    if mask_layer is not None:
        mask, shape = full_resolution(mask_layer), tuple(data.shape[: layer.ndim])
        if mask_layer.name == layer.name:
            raise ValueError(f"{layer.name} is both the image and the mask: choose another mask, or none")
        if tuple(mask.shape) != shape[-len(mask.shape) :]:
            raise ValueError(
                f"the mask {mask_layer.name} has shape {tuple(mask.shape)}, but {layer.name} has {shape}: "
                "choose a mask with the same pixels"
            )
        _check_place(mask_layer, layer)
    kinds = [Label(str(name)).kind for name in layer.axis_labels]
    warn_of_sides(kinds, image_axes(layer, dims), "if it is not space, show two other axes")
    return Selection(data, mask, tuple(region), image_axes(layer, dims), layer.rgb)


def _check_place(mask_layer: Any, layer: Any) -> None:
    """Refuse a mask that was moved or scaled off the image's pixels. One that was never placed will do."""
    corners = np.array([np.zeros(layer.ndim), np.subtract(full_resolution(layer).shape[: layer.ndim], 1)])
    for corner in corners:
        own = corner[-mask_layer.ndim :]
        world = mask_layer.data_to_world(own)
        found = layer.world_to_data([*layer.data_to_world(corner)[: -len(own)], *world])[-len(own) :]
        if not (np.allclose(world, own) or np.allclose(found, own, rtol=0, atol=0.5)):
            raise ValueError(
                f"the mask {mask_layer.name} does not lie over {layer.name}: give it the same scale and place"
            )


def check_psf(psf_layer: Any, layer: Any, dims: Any, depth_axis: int | None = None) -> None:
    """Refuse a PSF whose pixels, or slices, are of another size. A scale of 1 is taken to be unknown."""
    if psf_layer.name == layer.name:
        raise ValueError(f"{layer.name} is both the image and the PSF: choose another PSF, or none")
    axes = [*([] if depth_axis is None else [depth_axis]), *image_axes(layer, dims)][-psf_layer.ndim :]
    image_pixel, psf_pixel = layer.scale[axes], psf_layer.scale[-len(axes) :]
    pairs = [(psf_pixel, image_pixel), (psf_pixel, 1), (image_pixel, 1)]
    if not any(np.allclose(*pair, rtol=SAME_SIZE, atol=0) for pair in pairs):
        raise ValueError(
            f"the PSF's pixels measure {psf_pixel.tolist()}, but those of {layer.name} "
            f"{image_pixel.tolist()}: resample the PSF to the image's pixels"
        )


def placement(layer: Any, region: Region) -> dict[str, Any]:
    """Return the properties that lay an image of `region` over that region of `layer`, in its colours."""
    corner = [part.start for part in region[: layer.ndim]]
    shift = np.subtract(layer.data_to_world(corner), layer.data_to_world([0] * layer.ndim))
    return {
        **{name: getattr(layer, name) for name in _COPIED},
        **({} if layer.rgb else {"colormap": layer.colormap}),
        "affine": layer.affine.affine_matrix.copy(),
        "translate": layer.translate + np.linalg.solve(layer.affine.linear_matrix, shift),
    }
