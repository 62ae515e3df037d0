"""The run behind version_1.pt, which release 0.1.0 wrote by running this file."""

import pathlib

import torch

from torchprox import StochasticBundle

FILE = pathlib.Path(__file__).with_suffix(".pt")
SHAPES = [(10, 272), (140, 6), (4, 3, 2, 2), (2, 5, 6), (7,), ()]


def problem():
    """Parameters whose factors differ between the formats, and their loss at a given step."""
    generator = torch.Generator().manual_seed(0)
    goals = [torch.randn(shape, generator=generator) for shape in SHAPES]
    weights = [torch.nn.Parameter(0.1 * torch.randn(s, generator=generator)) for s in SHAPES]

    def loss(step):
        generator.manual_seed(step)
        errors = [w - g + torch.randn(g.shape, generator=generator) for w, g in zip(weights, goals)]
        return sum((error + error.mean()).square().sum() for error in errors)

    return weights, loss


def advance(optimizer, loss, steps):
    for step in steps:
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()
    return [p.detach().clone() for p in optimizer.param_groups[0]["params"]]


if __name__ == "__main__":
    import copy

    weights, loss = problem()
    optimizer = StochasticBundle(weights)
    saved = {"weights": advance(optimizer, loss, range(40))}
    saved["optimizer"] = copy.deepcopy(optimizer.state_dict())
    saved["next"] = advance(optimizer, loss, [40])
    torch.save(saved, FILE)
