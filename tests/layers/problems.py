"""Small batches for each solver, made from a row of data for each problem."""

import torch

import torchprox
from torchprox import prox

T = torch.linspace(0, 4, 20, dtype=torch.float64)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def decays(count):
    size, rate, level = (0.3 * normal(3, count, 1)).exp()
    return 2 * size * torch.exp(-rate * T) + level / 2 + 0.02 * normal(count, len(T), seed=1)


def programs(count, size, rows, seed=0):
    """Q, p, A and b of `min w'Q w / 2 + p'w` with `A'w <= b`, and the planted answer."""
    root, A = normal(count, size, size, seed=seed), normal(count, size, rows, seed=seed + 1)
    answer, signed = normal(count, size, 1, seed=seed + 2), normal(count, rows, 1, seed=seed + 3)
    signed[:, 0], signed[:, size:] = signed[:, 0].abs(), -signed[:, size:].abs()
    Q = root @ root.mT / size + 0.1 * torch.eye(size)
    p, b = -Q @ answer - A @ signed.relu(), A.mT @ answer + (-signed).relu()
    return Q, p[..., 0], A, b[..., 0], answer[..., 0]


class HalfSquare(torch.autograd.Function):
    """Its backward pass is right, and leaves no graph."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x / 2

    @staticmethod
    def backward(ctx, gradient):
        return (gradient * ctx.saved_tensors[0]).detach()


def _misfit(x, data, shared):
    return shared * x + 0.3 * x.roll(1, 1).tanh() - shared * shared * data


def _fit(**fixed):
    def solve(data, shared=1.0, **options):
        def residuals(x):
            return [_misfit(x, data, shared), x / 2]

        start = torch.zeros_like(data)
        return torchprox.least_squares(residuals, start, batched=True, **fixed, **options)

    return solve


def _minimize(**fixed):
    def solve(data, shared=1.0, **options):
        def fun(x):
            return (_misfit(x, data, shared).square() + x**4 / 10).sum(1)

        return torchprox.minimize(fun, torch.zeros_like(data), batched=True, **fixed, **options)

    return solve


def _zero(data, shared=1.0, **options):
    start = torch.zeros_like(data)
    return torchprox.find_zero(lambda x: _misfit(x, data, shared), start, batched=True, **options)


def _saddle(quartic, **maps):
    def solve(data, shared=1.0, **options):
        def f(w):
            return ((w - shared * data).square() + quartic * w**4).sum(1)

        A, start = normal(4, 2).to(data.dtype).to(data.device), torch.zeros_like(data)
        limits = torch.full_like(start[0, :2], 0.1)
        return torchprox.solve_saddle(
            f, A, limits, start, start[:, :2], batched=True, **maps, **options
        )

    return solve


BATCHES = {
    "fit": _fit(),
    "bounded fit": _fit(bounds=(-0.3, 0.6)),
    "smooth": _minimize(),
    "bounded": _minimize(bounds=(-0.3, 0.6)),
    "lasso": _minimize(prox=prox.L1(0.7)),
    "simplex": _minimize(prox=prox.Simplex()),
    "zero": _zero,
    "program": _saddle(0.0, dual_prox=prox.Box(0.0)),
    "quartic saddle": _saddle(0.1, dual_prox=prox.Box(0.0)),
    "saddle with maps": _saddle(0.0, primal_prox=prox.L1(0.3), dual_prox=prox.Ball(0.5)),
}
