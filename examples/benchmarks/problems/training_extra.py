"""Further training tasks, each with a trait that upsets rules for the step size."""

import itertools

import torch
from torch import nn
from torch.nn import functional as F

from problems.training import mnist1d, mnist14, regression, supervised


def _teacher_data(inputs=12):
    """Inputs, noisy targets and clean targets of a fixed random network, with unit variance."""
    g = torch.Generator().manual_seed(3)
    x = torch.randn(10000, inputs, generator=g)
    y = torch.tanh(x @ torch.randn(inputs, 8, generator=g) / 3) @ torch.randn(8, 1, generator=g)
    y = (y - y.mean()) / y.std()
    return x, y + 0.1 * torch.randn(y.shape, generator=g), y


def _mlp(*widths):
    layers = [m for a, b in itertools.pairwise(widths) for m in (nn.Linear(a, b), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def unscaled(seed):
    """Features with an offset, whose units run from 0.1 to 100."""
    x, noisy, y = _teacher_data()
    x = (x + 2) * torch.logspace(-1, 2, 12)
    torch.manual_seed(seed)
    data = x[:8000], noisy[:8000], x[8000:], y[8000:]
    return supervised(_mlp(12, 64, 64, 1), data, F.mse_loss, 64, 1000, seed)


def far_targets(seed):
    """Targets near 1000, so the first loss is 1e6."""
    x, noisy, y = _teacher_data()
    torch.manual_seed(seed)
    data = x[:8000], 1000 + 50 * noisy[:8000], x[8000:], 1000 + 50 * y[8000:]
    return supervised(_mlp(12, 64, 64, 1), data, F.mse_loss, 64, 1000, seed)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRU(4, 32, batch_first=True), nn.Linear(32, 10)

    def forward(self, signal):
        return self.head(self.gru(signal.view(-1, 10, 4))[0][:, -1])


def recurrent(seed):
    data = mnist1d()
    torch.manual_seed(seed)
    return supervised(Recurrent(), data, F.cross_entropy, 64, 600, seed)


def deep(seed):
    """Eight plain layers, with no normalisation and no skip connections."""
    data = mnist1d()
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Flatten(), _mlp(40, *[48] * 7, 10))
    return supervised(model, data, F.cross_entropy, 64, 600, seed)


def linear(seed):
    """Softmax regression from zero weights, which say nothing of the scale."""
    x, y, x_test, y_test = mnist1d()
    model = nn.Linear(40, 10)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    data = x.flatten(1), y, x_test.flatten(1), y_test
    return supervised(model, data, F.cross_entropy, 32, 600, seed)


class LowRank(nn.Module):
    """A frozen layer plus a LoRA pair, whose second matrix starts at zero."""

    def __init__(self, layer, rank=4):
        super().__init__()
        self.layer = layer.requires_grad_(False)
        self.down = nn.Linear(layer.in_features, rank, bias=False)
        self.up = nn.Linear(rank, layer.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.layer(x) + self.up(self.down(x))


def lora(seed):
    """Adapts a digit classifier to transposed digits."""
    x, y, x_test, y_test = mnist14()
    torch.manual_seed(seed)
    model = _mlp(196, 64, 64, 10)
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for rows in torch.randint(len(x), (200, 64)):
        optimizer.zero_grad()
        F.cross_entropy(model(x[rows].flatten(1)), y[rows]).backward()
        optimizer.step()
    for index in (0, 2, 4):
        model[index] = LowRank(model[index])
    data = x.mT.flatten(1), y, x_test.mT.flatten(1), y_test
    return supervised(model, data, F.cross_entropy, 32, 400, seed)


def long_regression(seed):
    """`regression` for ten times the steps."""
    return regression(seed)._replace(steps=10000)


EXTRA_TASKS = {
    task.__name__: task
    for task in (unscaled, far_targets, recurrent, deep, linear, lora, long_regression)
}
