"""Train the package's network from generated scenes alone. Run it again to go on where it stopped.

python scripts/network/train.py FOLDER --steps 37000
cp FOLDER/weights.npz spda_torch/_algorithm/network/
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from observations import observe
from scenes import DETAILED_KINDS, KINDS, SIDE

from spda_torch._algorithm.network.layers import kernel_shapes, u_net
from spda_torch._algorithm.network.pyramid import FACTOR, Guide, bin_by_factor, coarse_rate, refine
from spda_torch._algorithm.network.weights import save_weights

_SCENES, _SCENES_A_STEP, _CROPS_A_SCENE, _CROP = 4400, 4, 3, 64
_RATE, _PLAIN_RATE, _DECAY, _MOMENTUM = 0.012, 0.0015, 0.02, 0.92
_AVERAGED_STEPS = 150
_MOST_PULL = 0.35


def initial_weights():
    """Draw the kernels. Residual branches start small, and the last layer at zero."""
    weights, generator = {}, torch.Generator().manual_seed(0)
    for name, shape in kernel_shapes().items():
        size = 0 if name == "last" else 0.3 if name.endswith(".b") else 1.6 if name.endswith(".a") else 1
        kernel = torch.randn(shape, generator=generator) * size / math.sqrt(math.prod(shape[1:]))
        weights[name] = kernel.contiguous(memory_format=torch.channels_last)
        weights[f"{name}.bias"] = torch.zeros(shape[0])
    return weights


def orthogonal(update):
    """Give a kernel's update equal strength in all directions, by the Newton-Schulz steps of Muon.

    torch's own Muon takes no kernels, and works in a precision that most CPUs are very slow at.
    """
    matrix = update.flatten(1)
    tall = len(matrix) > matrix.shape[1]
    matrix = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, -4.775 * gram + 2.0315 * gram @ gram, matrix, beta=3.4445)
    return (matrix.T if tall else matrix).reshape(update.shape)


def loss_of(prediction, exposure, truth, texture):
    """Return each crop's loss. Logarithms make crops of any brightness count alike.

    The squared error serves the bright parts, the deviance the dim ones, and the error of the logarithm the
    dark. That last does not reward a guess that a lone photon may be a source. But a logarithm also favours
    the smoothest crops, and would teach the network to expect no texture. So in scenes with `texture` an
    error counts in proportion until it reaches that of an ordinary picture.
    """
    rate, weight = prediction.rate, exposure.clamp_max(1) + 0.03

    def mean(values):
        return (weight * values).sum((1, 2, 3)) / weight.sum((1, 2, 3))

    dark = 0.001
    level = mean(truth) + dark
    floor = 1 / 2000 + (0.04 * (texture * level) ** 0.6).clamp_max(0.2)  # as a share of the noise's variance
    squared = mean((rate - truth).square()) + floor * level
    deviance = 4 * mean((rate - truth).square() / ((rate + dark).sqrt() + (truth + dark).sqrt()).square())
    relative = mean(((rate + dark) / (truth + dark)).log().square()) + floor * mean(1 / (truth + dark)) / 3
    error = ((rate.detach() + 1e-9).sqrt() - truth.sqrt()).abs() / prediction.spread
    surprise = mean(prediction.spread.log() + 30 * (error / 30).log1p() + 2 * F.softplus(-error))
    share = torch.where(texture > 0, 0.04, 0.45)
    errors = (0.75 - share) * squared.log() + 0.25 * (deviance + floor).log() + share * relative.log()
    return errors + 0.05 * surprise


def evened(gradient):
    """Limit each crop's pull. That of a flat or a brilliant one would drown those of all the others."""
    pull = gradient.square().mean((1, 2, 3), keepdim=True).sqrt() * gradient[0, 0].numel()
    return gradient * (_MOST_PULL / pull).clamp_max(1)


def crop_corners(random, binned_truth):
    """Place one crop anywhere, and the others where the scene changes. Corners lie on those of the bins."""
    change = sum(map(np.abs, np.gradient(np.sqrt(binned_truth)))).astype(float).ravel() + 1e-12
    centres = [
        random.integers(change.size),
        *random.choice(change.size, _CROPS_A_SCENE - 1, p=change / change.sum()),
    ]
    side = _CROP // FACTOR
    corners = np.stack(np.divmod(centres, SIDE // FACTOR), 1) - random.integers(
        3, side - 3, (_CROPS_A_SCENE, 2)
    )
    return FACTOR * corners.clip(0, SIDE // FACTOR - side)


def draw_batch(random, step, progress):
    """Return observations [scenes, 3, SIDE, SIDE], and their texture: 1 for an ordinary picture, 0 for a sky.

    Edges and textures are learnt several times as fast from plain observations of detailed scenes, with no
    empty skies among them. So those come first, and are a share of the batch to the end.
    """
    seeds = random.integers(min(_SCENES, 100 + step // 5), size=_SCENES_A_STEP)
    plain = random.random(_SCENES_A_STEP) > min(0.75, 3 * progress)
    detailed = seeds - seeds % len(KINDS) + random.integers(DETAILED_KINDS, size=_SCENES_A_STEP)
    drawn = zip(np.where(plain, detailed, seeds).tolist(), plain, strict=True)
    observed = torch.from_numpy(np.stack([observe(seed, random, is_plain) for seed, is_plain in drawn]))
    texture = (5 * observed[:, 2].var((1, 2)) / (observed[:, 2].mean((1, 2)).square() + 1e-12)).clamp_max(1)
    return observed, texture * torch.from_numpy(plain | (seeds % len(KINDS) < DETAILED_KINDS))


def learn_from_batch(weights, step, progress):
    """Add the gradient of one batch: each scene's 4x4 sums, and crops of its pixels guided by those."""

    def network(features):
        outputs = u_net(weights, features)
        if outputs.requires_grad:
            outputs.register_hook(evened)
        return outputs

    random = np.random.default_rng([1, step])
    observed, texture = draw_batch(random, step, progress)
    counts, exposure, truth = observed.split(1, 1)
    sums, exposed = bin_by_factor(counts), bin_by_factor(exposure) / FACTOR**2
    binned_truth = bin_by_factor(truth * (exposure + 1e-4)) / (exposed + 1e-4)
    losses = []
    if step % 2 == 0:  # the coarsest scale has few pixels, and little to learn
        top = [bin_by_factor(sums), bin_by_factor(exposed) / FACTOR**2]
        top_truth = bin_by_factor(binned_truth * (exposed + 1e-4)) / (top[1] + 1e-4)
        coarsest = refine(network, *top, Guide.of(coarse_rate(network, *top, 2)), binned=True)
        (0.2 * loss_of(coarsest, top[1], top_truth, texture).mean()).backward()
    with torch.no_grad():
        guide = Guide.of(coarse_rate(network, sums, exposed, 1))
    with torch.set_grad_enabled(step % 2 == 1):
        coarse = refine(network, sums, exposed, guide, binned=True)
        losses.append(loss_of(coarse, exposed, binned_truth, texture).mean())
        if losses[0].requires_grad:
            (0.4 * losses[0]).backward()

    planes = torch.cat([counts, exposure, truth, *Guide.of(coarse.rate.detach())], 1)
    crops = [
        planes[scene, :, row : row + _CROP, column : column + _CROP]
        for scene in range(len(planes))
        for row, column in crop_corners(random, binned_truth[scene, 0].numpy())
    ]
    counts, exposure, truth, *guide = torch.stack(crops).split(1, 1)
    fine = refine(network, counts, exposure, Guide(*guide), binned=False)
    losses.append(loss_of(fine, exposure, truth, texture.repeat_interleave(_CROPS_A_SCENE)).mean())
    losses[1].backward()
    return [loss.item() for loss in losses]


def train(folder, steps):
    path, weights = folder / "state.pt", initial_weights()
    inner = [name for name, w in weights.items() if w.ndim == 4 and name != "last"]
    state = {"step": 0, "weights": weights, "average": {name: w.clone() for name, w in weights.items()}}
    state["momenta"] = {name: torch.zeros_like(weights[name]) for name in inner}
    if path.exists():
        state = torch.load(path, weights_only=True)
    weights = {name: w.requires_grad_() for name, w in state["weights"].items()}
    adam = torch.optim.Adam([w for name, w in weights.items() if name not in inner], betas=(0.9, 0.98))
    if "adam" in state:
        adam.load_state_dict(state["adam"])
    losses = []
    for step in range(state["step"], steps):
        pace = min((step + 1) / 60, (1.005 - step / steps) ** 1.3)
        losses.append(learn_from_batch(weights, step, step / steps))
        torch.nn.utils.clip_grad_norm_(weights.values(), 2.0, error_if_nonfinite=True)
        adam.param_groups[0]["lr"] = pace * _PLAIN_RATE
        adam.step()
        with torch.no_grad():
            for name, momentum in state["momenta"].items():
                gradient = weights[name].grad
                update = orthogonal(gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM))
                weights[name].mul_(1 - pace * _RATE * _DECAY).sub_(update, alpha=pace * _RATE)
            for name, weight in weights.items():
                state["average"][name].lerp_(weight, max(1 / _AVERAGED_STEPS, 8 / (step + 8)))
                weight.grad = None
        if (step + 1) % 100 == 0 or step + 1 == steps:
            torch.save(state | {"step": step + 1, "adam": adam.state_dict()}, folder / "next.pt")
            (folder / "next.pt").replace(path)
            save_weights(state["average"], folder / "weights.npz")
            print(step + 1, np.mean(losses, 0).round(3), flush=True)
            losses.clear()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the state of the run, and the weights")
    parser.add_argument("--steps", type=int, default=37000)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)
    train(arguments.folder, arguments.steps)
