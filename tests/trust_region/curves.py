"""The models that people most often fit, with random data, and scipy's fits to compare with."""

import functools
from typing import NamedTuple

import scipy.optimize
import torch

# Each model, the span of its inputs, and the range of each true parameter.
MODELS = {
    "decay": (lambda t, a, k, c: a * (-k * t).exp() + c, (0, 3), [(0.5, 2.5)] * 3),
    "rise": (lambda t, a, k: a * (1 - (-k * t).exp()), (0, 10), [(1, 50), (0.1, 2)]),
    "logistic": (
        lambda t, a, k, m: a * (k * (t - m)).sigmoid(),
        (0, 10),
        [(0.5, 10), (0.5, 3), (2, 7)],
    ),
    "peak": (
        lambda t, a, m, s: a * (-((t - m) / s).square() / 2).exp(),
        (-3, 5),
        [(0.5, 5), (-1, 3), (0.3, 1.5)],
    ),
    "power": (lambda t, a, p, c: a * t**p + c, (0.5, 5), [(0.5, 3), (-2, 2.5), (-1, 2)]),
    "saturation": (lambda t, a, k: a * t / (k + t), (0.1, 20), [(1, 100), (0.3, 8)]),
    "growth": (lambda t, a, k: a * (k * t).exp(), (0, 5), [(0.2, 20), (-1, 1.2)]),
    "slow decay": (
        lambda t, a, tau, c: a * (-t / tau).exp() + c,
        (0, 20),
        [(1, 20), (1, 8), (-3, 3)],
    ),
    "resonance": (
        lambda t, a, m, w, c: a / (1 + ((t - m) / w).square()) + c,
        (-4, 6),
        [(1, 5), (-1, 3), (0.3, 2), (0, 2)],
    ),
    "warming": (lambda t, a, k, c: a * (-k * t).exp() + c, (0, 10), [(-30, -1), (0.1, 1), (1, 40)]),
    "two decays": (
        lambda t, a, k, b, m: a * (-k * t).exp() + b * (-m * t / 4).exp(),
        (0, 8),
        [(1, 5), (2, 5), (0.5, 3), (0.5, 2)],
    ),
    "gompertz": (
        lambda t, a, b, k: a * (-b * (-k * t).exp()).exp(),
        (0, 10),
        [(2, 200), (2, 8), (0.3, 1.5)],
    ),
    "hill": (lambda t, a, k, n: a / (1 + (k / t) ** n), (0.2, 10), [(1, 20), (1, 5), (1, 4)]),
    "allometry": (lambda t, a, p: a * t**p, (1, 100), [(0.05, 20), (-1.5, 2.5)]),
    "line": (
        lambda t, a, m, s, c: a * (-((t - m) / s).square()).exp() + c,
        (0, 10),
        [(1, 10), (1, 7), (0.5, 2), (0, 3)],
    ),
    "dose": (
        lambda t, top, m, k, low: low + (top - low) * (k * (t - m)).sigmoid(),
        (-3, 5),
        [(2, 10), (-1, 3), (0.7, 3), (-1, 1)],
    ),
}


class Curves(NamedTuple):
    name: str
    truth: torch.Tensor
    y: torch.Tensor

    def residuals(self, b, rows=slice(None)):
        return predicted(self.name, b) - self.y[rows].to(b.dtype)


def predicted(name, b):
    model, span, _ = MODELS[name]
    return model(torch.linspace(*span, 40, dtype=b.dtype), *b.unsqueeze(-1).unbind(-2))


@functools.cache
def curves(name, count, seed=0):
    """The noise is 1% of each curve's span."""
    generator = torch.Generator().manual_seed(seed)
    low, high = torch.tensor(MODELS[name][2], dtype=torch.float64).T
    truth = low + (high - low) * torch.rand(count, len(low), generator=generator).double()
    y = predicted(name, truth)
    noise = torch.randn(y.shape, generator=generator).double()
    return Curves(name, truth, y + 0.01 * noise * (y.amax(1, True) - y.amin(1, True)))


def scipy_costs(data, starts):
    def cost(row):
        def residuals(b):
            return data.residuals(torch.from_numpy(b), row).numpy()

        return scipy.optimize.least_squares(residuals, starts[row].numpy()).cost

    return torch.tensor([cost(row) for row in range(len(starts))], dtype=torch.float64)
