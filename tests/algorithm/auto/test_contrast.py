"""Raising the fine detail that smoothing lowered."""

import numpy as np
import pytest
import torch

from spda_torch._algorithm.auto.filters import restore_contrast

X = np.indices((128, 128))[1]


def batch(image):
    return torch.tensor(image, dtype=torch.float32)[None]


@pytest.mark.parametrize(("kept", "restored"), [(0.85, True), (1.0, False)])
def test_contrast_is_raised_only_where_the_counts_show_more(kept, restored, draw):
    waves = np.cos(X / 1.2)
    rate = batch(20 + 10 * kept * waves)
    result = restore_contrast(rate, batch(draw(20 + 10 * waves)), torch.ones_like(rate), most=0.14)
    assert (result.std() > 1.05 * rate.std()) == restored
    assert result.std() < 1.01 * (10 * waves).std()
