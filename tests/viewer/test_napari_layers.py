"""What is taken from napari's layers and given back to them. These need no screen."""

import dask.array as da
import numpy as np
import pytest

from spda_torch import DataWarning
from spda_torch._napari import layers


@pytest.fixture
def viewer():
    return pytest.importorskip("napari.components").ViewerModel()


def select(viewer, image, mask=None):
    return layers.select(image, mask, viewer.dims, layers.whole_region(image))


def test_a_result_keeps_its_layers_blending(viewer):
    image = viewer.add_image(np.ones((8, 9)), blending="additive", opacity=0.5)
    result = viewer.add_image(np.ones((8, 9)), **layers.placement(image, select(viewer, image).region))
    assert (result.blending, result.opacity) == ("additive", 0.5)


def test_a_mask_must_lie_over_its_image_unless_it_was_never_placed(viewer):
    image = viewer.add_image(np.ones((3, 8, 9)), scale=(5, 2, 2), translate=(1, 10, 10))
    holes = np.eye(8, 9, dtype=int)
    for place in ({}, {"scale": (2, 2), "translate": (10, 10)}):
        assert select(viewer, image, viewer.add_labels(holes, **place)).load().mask.sum() == 3 * 8
    with pytest.raises(ValueError, match="does not lie over"):
        select(viewer, image, viewer.add_labels(holes, scale=(2, 2), translate=(10, 16)))


def test_a_lazy_layer_keeps_its_own_mask(viewer):
    image = viewer.add_image(da.ma.masked_equal(da.from_array(np.eye(8)), 1), contrast_limits=(0, 1))
    assert select(viewer, image).load().mask.sum() == 8


def test_a_side_that_is_not_space_is_named(viewer):
    with pytest.warns(DataWarning, match="energy"):
        select(viewer, viewer.add_image(np.ones((8, 9, 10)), axis_labels=("y", "x", "energy")))
