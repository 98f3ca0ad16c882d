"""What an earlier release stored must still open. The file here was written by one: never write it again."""

import pickle
from pathlib import Path

import pytest
import torch

from spda_torch import SPDA


@pytest.mark.parametrize("form", ["state", "pickle"])
def test_a_module_stored_in_format_one_gives_what_it_gave(form):
    stored = torch.load(Path(__file__).with_name("module_format_1.pt"), weights_only=True)
    if form == "state":
        layer = SPDA()
        layer.load_state_dict(stored["state"])
    else:
        layer = pickle.loads(stored["pickle"])
    assert layer.fitted
    torch.testing.assert_close(layer(stored["counts"]), stored["estimate"], rtol=0.01, atol=0)
