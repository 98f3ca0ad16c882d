"""`SPDA` behaves as a module."""

import copy
import io
import multiprocessing
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from spda_torch import SPDA, Settings, denoise
from spda_torch._algorithm import presets


@pytest.fixture
def batch(scene, random):
    return torch.from_numpy(random.poisson(scene, (2, 2, *scene.shape))).float()


@pytest.fixture
def fitted(batch):
    return SPDA("fast", gain=2, offset=10, seed=3).fit(2 * batch + 10)


def saved_and_loaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def test_it_gives_what_denoise_gives_and_ignores_a_second_argument(batch, cheap_auto):
    layer, values, mask = SPDA(cheap_auto, gain=2, offset=10, seed=3), 2 * batch + 10, batch == 3
    expected = denoise(values, cheap_auto, gain=2, offset=10, seed=3, mask=mask, device="cpu")
    for sigma in (None, 0.1, torch.tensor([25.0, 50.0])):
        assert torch.equal(layer(values, sigma, mask=mask), expected)


def test_it_takes_only_tensors(counts):
    with pytest.raises(TypeError, match="takes a tensor"):
        SPDA()(counts)


def test_a_network_behind_it_trains_and_no_gradient_passes(batch, cheap):
    model = nn.Sequential(SPDA(cheap), nn.Conv2d(2, 1, 3))
    batch.requires_grad_()
    model(batch).sum().backward()
    assert model[1].weight.grad.abs().min() > 0
    assert batch.grad is None
    assert list(model[0].parameters()) == []


def test_autocast_and_inference_mode_change_nothing(batch, cheap_auto):
    expected = SPDA(cheap_auto).fit(batch)(batch)
    with torch.inference_mode(), torch.autocast("cpu"):
        layer = SPDA(cheap_auto).fit(batch)
        assert torch.equal(layer(batch.bfloat16()), expected)
    estimate = layer(batch)
    assert torch.equal(estimate, expected)
    assert not estimate.is_inference()


def test_it_runs_inside_a_compiled_model(batch, cheap):
    model, graphs = nn.Sequential(nn.ReLU(), SPDA(cheap), nn.Conv2d(2, 1, 3)), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    compiled = torch.compile(lambda x: model[2](model[1](model[0](x))), backend=backend)
    assert torch.equal(compiled(batch), model(batch))
    assert len(graphs) == 2  # before and after, and nothing from inside
    assert torch.equal(torch.compile(model, backend="eager")(batch), model(batch))


@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()}))
def test_it_runs_in_data_loader_workers(batch, fitted, method):
    values = 2 * batch + 10
    expected = fitted(values)
    loader = DataLoader(
        values, batch_size=None, collate_fn=fitted, num_workers=1, multiprocessing_context=method, timeout=120
    )
    torch.testing.assert_close(torch.stack(list(loader)), expected, rtol=0.02, atol=0)


@pytest.mark.parametrize("preset", ["fast", Settings(patch_size=8, group_size=16, rounds=1, passes=1)])
def test_a_fitted_module_denoises_new_images_and_learns_no_more(scene, random, batch, preset, batches):
    layer = SPDA(preset).fit([batch[0], batch[1, 0, :30].numpy()])
    assert layer.fitted
    assert batches == [((3, 37, 31), True)]
    new = torch.from_numpy(random.poisson(scene.T, (2, 1, 31, 37)))
    estimate = layer(new)
    assert len(batches) == 1
    assert np.mean((estimate.numpy() - scene.T) ** 2) < np.mean((new.numpy() - scene.T) ** 2) / 3
    torch.testing.assert_close(layer(new[1:]), estimate[1:], rtol=1e-4, atol=1e-5)


def test_the_whole_state_survives_saving_even_if_presets_change(batch, fitted, monkeypatch, cheap):
    values = 2 * batch + 10
    expected, state = fitted(values), saved_and_loaded(nn.Sequential(fitted).state_dict())
    pickled = pickle.dumps(fitted)
    monkeypatch.setattr(presets, "PRESETS", {"auto": cheap, "fast": cheap})
    fresh = nn.Sequential(SPDA())
    fresh.load_state_dict(state)
    for layer in (fresh[0], pickle.loads(pickled), copy.deepcopy(fitted)):
        assert (layer.settings, layer.fitted) == (fitted.settings, True)
        assert torch.equal(layer(values), expected)
    assert b"_arrays" not in pickled


def test_a_second_fit_learns_afresh(batch, cheap_auto):
    refitted = SPDA(cheap_auto).fit(batch[:1]).fit(batch[1:])
    assert torch.equal(refitted(batch), SPDA(cheap_auto).fit(batch[1:])(batch))
    assert not torch.equal(refitted(batch), SPDA(cheap_auto).fit(batch[:1])(batch))


def test_an_unfitted_state_holds_the_dictionary_and_undoes_a_fit(batch, fitted, cheap, random):
    source = SPDA(cheap, dictionary=random.normal(size=(9, 6, 6)))
    fitted.load_state_dict(saved_and_loaded(source.state_dict()))
    assert not fitted.fitted
    assert torch.equal(fitted(batch), source(batch))


def test_a_state_that_cannot_be_read_is_refused_and_loses_nothing(fitted):
    later, unknown = SPDA().state_dict(), SPDA().state_dict()
    later["_extra_state"]["format_version"] = 5
    unknown["_extra_state"]["settings"]["values"]["novelty"] = 1
    for state, message in [(later, "format 5.*upgrade"), (unknown, "novelty.*upgrade")]:
        with pytest.raises(ValueError, match=message):
            fitted.load_state_dict(state)
    assert fitted.fitted


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16, torch.float64])
def test_a_cast_sets_the_output_dtype_and_rounds_nothing_else(batch, fitted, dtype):
    values = 2 * batch + 10
    expected = fitted(values)
    torch.testing.assert_close(fitted.to("cpu", dtype)(values), expected.to(dtype), rtol=0, atol=0)
    assert torch.equal(fitted.float()(values), expected)


def test_half_precision_does_not_overflow_silently(cheap):
    with pytest.raises(ValueError, match="too large"):
        SPDA(cheap).half()(torch.full((1, 1, 9, 9), 1e5))


def test_fitting_needs_photons():
    for images, message in [([], "images is empty"), (torch.zeros(1, 1, 9, 9), "no photons")]:
        with pytest.raises(ValueError, match=message):
            SPDA().fit(images)
