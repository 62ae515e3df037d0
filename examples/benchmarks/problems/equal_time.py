"""Supervised tasks that are run for a CPU time. A task maps a seed to a `Task`."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional as F

from problems.hub import as_photographs, resnet18
from problems.training import on_disk
from problems.training_practice import fashion, fashion14


class Task(NamedTuple):
    model: nn.Module
    batch: Callable  # () -> (inputs, targets)
    loss: Callable  # (outputs, targets) -> the training loss
    score: Callable  # () -> held-out loss and accuracy, and the training loss
    seconds: float


def _task(model, data, loss, size, seed, seconds=5, ridge=0):
    x, y, x_test, y_test = data
    generator = torch.Generator().manual_seed(seed)

    def batch():
        rows = torch.randint(len(x), (size,), generator=generator) if size else slice(None)
        return x[rows], y[rows]

    def objective(outputs, targets):
        return (
            loss(outputs, targets) + ridge * model.weight.square().sum()
            if ridge
            else loss(outputs, targets)
        )

    @torch.no_grad()
    def score():
        outputs = model(x_test)
        accuracy = (
            None if y.is_floating_point() else float((outputs.argmax(1) == y_test).float().mean())
        )
        train = float(objective(model(x[:10000]), y[:10000]))
        return {"loss": float(loss(outputs, y_test)), "accuracy": accuracy, "train": train}

    return Task(model, batch, objective, score, seconds)


def mlp(seed, size=128):
    """A ReLU network on Fashion-MNIST at 14x14; the full batch (size None) is 10,000 images."""
    x, y, *test = fashion14()
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Flatten(), nn.Linear(196, 96), nn.ReLU(), nn.Linear(96, 64), nn.ReLU(), nn.Linear(64, 10)
    )
    n = None if size else 10000
    return _task(model, (x[:n], y[:n], *test), F.cross_entropy, size, seed)


def cnn(seed, size=128):
    """Two strided convolutions on the same images; the full batch is 4000 of them."""
    x, y, *test = fashion14()
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Conv2d(1, 16, 3, 2, 1),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, 2, 1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(512, 10),
    )
    n = None if size else 4000
    return _task(model, (x[:n], y[:n], *test), F.cross_entropy, size, seed)


@on_disk
def resnet_features():
    """An ImageNet ResNet-18's 512 features of 4000 + 2000 Fashion-MNIST images."""
    x, y, x_test, y_test = fashion()
    network, images = resnet18(), as_photographs(torch.cat([x[:4000], x_test[:2000]]), 48)
    with torch.no_grad():
        features = torch.cat([network.eval()(chunk) for chunk in images.split(50)])
    return features[:4000].clone(), y[:4000].clone(), features[4000:].clone(), y_test[:2000].clone()


def multiclass_hinge(scores, labels):
    """Crammer and Singer's loss."""
    return (scores + 1 - F.one_hot(labels, 10) - scores.gather(1, labels[:, None])).amax(1).mean()


def head(seed, size=128, loss=F.cross_entropy):
    """A linear head with a ridge, on frozen features. It is convex."""
    data = resnet_features()
    torch.manual_seed(seed)
    return _task(nn.Linear(512, 10), data, loss, size, seed, seconds=2, ridge=5e-3)


def regression(seed, size=128):
    """Friedman's first function: trained on 50,000 noisy targets, scored on clean ones."""
    generator = torch.Generator().manual_seed(1)
    x = torch.rand(52000, 10, generator=generator)
    a, b, c, d, e = x[:, :5].split(1, 1)
    y = 2 * torch.sin(math.pi * a * b) + 4 * (c - 0.5) ** 2 + 2 * d + e - 3
    noisy, x = y + 0.2 * torch.randn(y.shape, generator=generator), 2 * x - 1
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(10, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 1)
    )
    return _task(
        model, (x[2000:], noisy[2000:], x[:2000], y[:2000]), F.mse_loss, size, seed, seconds=2
    )


_KINDS = {
    "mlp": mlp,
    "cnn": cnn,
    "head": head,
    "hinge": partial(head, loss=multiclass_hinge),
    "regression": regression,
}
TASKS = {
    f"{name}_{size or 'full'}": partial(kind, size=size)
    for name, kind in _KINDS.items()
    for size in (128, 1024, None)
}
