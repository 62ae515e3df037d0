"""Every optimizer and solver behind one interface, as a minimiser of a plain loss."""

import io
import math

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import torchprox

MINIBATCH = ["stochastic", "stochastic-diagonal", "stochastic-trust-region", "stochastic-game"]
FIRST_ORDER = [*MINIBATCH, "multipliers-minibatch"]
CERTIFYING = ["bundle", "trust-region", "multipliers", "baxg", "proximal-point", "extragradient"]
CERTIFYING += ["levenberg-marquardt"]
OPTIMIZERS = FIRST_ORDER + CERTIFYING
CLOSURE_OPTIMIZERS = OPTIMIZERS[len(MINIBATCH) :]

_CLASSES = {
    "stochastic": (torchprox.StochasticBundle, {}),
    "stochastic-diagonal": (torchprox.StochasticBundle, {"metric": "diagonal"}),
    "stochastic-trust-region": (torchprox.StochasticTrustRegion, {}),
    "stochastic-game": (torchprox.StochasticProximalPoint, {}),
    "multipliers-minibatch": (torchprox.ProximalMultipliers, {"inner": torchprox.StochasticBundle}),
    "bundle": (torchprox.ProximalBundle, {}),
    "trust-region": (torchprox.TrustRegion, {}),
    "multipliers": (torchprox.ProximalMultipliers, {}),
    "levenberg-marquardt": (torchprox.LevenbergMarquardt, {}),
    "proximal-point": (torchprox.ProximalPoint, {}),
    "extragradient": (torchprox.Extragradient, {}),
}


def _flat(params):
    return [p for item in params for p in (item["params"] if isinstance(item, dict) else [item])]


class _Summands(TorchFunctionMode):
    """Notes the tensors that a loss sums or averages."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        if (
            func in (torch.Tensor.sum, torch.Tensor.mean)
            and output.requires_grad
            and not output.ndim
        ):
            self.found.append(args[0])
        return output


def residuals_of(loss):
    """Residuals whose squares sum to twice `loss()`, which adds up terms that are not negative."""
    with _Summands() as summands:
        value = loss()
    weights = torch.autograd.grad(value, summands.found, retain_graph=True)
    squares = torch.cat([(2 * w * t).flatten() for w, t in zip(weights, summands.found)])
    return torch.where(squares == 0, 1.0, squares).sqrt() * (squares != 0)


class Subject:
    """An optimizer, with the closure that its kind expects."""

    def __init__(self, kind, params, **options):
        self.kind, params = kind, list(params)
        if kind == "baxg":  # a dual variable that A leaves uncoupled
            trainable = [p for p in dict.fromkeys(_flat(params)) if p.requires_grad]
            like = trainable[0].detach().real
            dual = like.new_zeros(1).requires_grad_()
            coupling = like.new_zeros(sum(p.numel() for p in trainable), 1)
            self.optimizer = torchprox.BAXG(params, [dual], coupling, **options)
        else:
            optimizer, defaults = _CLASSES[kind]
            self.optimizer = optimizer(params, **{**defaults, **options})

    @property
    def params(self):
        return _flat(self.optimizer.param_groups)

    @property
    def steps_needed(self):
        return 400 if self.kind in [*FIRST_ORDER, "extragradient"] else 40

    def closure(self, loss):
        def constrained():
            value = loss()
            return value, None, self.params[0].real.sum() - 1e3

        def plain():
            self.optimizer.zero_grad()
            value = loss()
            if self.kind == "baxg":
                value = value + self.params[-1].square().sum() / 2
            value.backward()
            return value

        if self.kind == "levenberg-marquardt":
            return lambda: residuals_of(loss)
        return constrained if self.kind.startswith("multipliers") else plain

    def run(self, loss, steps=None):
        for _ in range(self.steps_needed if steps is None else steps):
            self.optimizer.step(self.closure(loss))
        return self

    @property
    def converged(self):
        return getattr(self.optimizer, "converged", False)

    def snapshot(self):
        """The parameters and the checkpoint, as a user would save and load them."""
        return through_disk([[p.detach() for p in self.params], self.optimizer.state_dict()])


def through_disk(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


def leaves(value):
    return torch.utils._pytree.tree_leaves(value)


def assert_identical(first, second):
    assert len(leaves(first)) == len(leaves(second))
    for a, b in zip(leaves(first), leaves(second)):
        if isinstance(a, torch.Tensor):
            torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True)
        else:
            assert a == b or (a != a and b != b)


def regression(dtype=torch.float64, seed=0):
    """A small network, and its loss as a function."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2)).to(dtype)
    x = torch.randn(32, 3, generator=torch.Generator().manual_seed(1)).to(dtype)
    return model, lambda: (model(x) - x[:, :2].sin()).square().mean()


def _saddle(method):
    def solve(fun, x0, **options):
        tensors = leaves(x0)
        like = torch.as_tensor(tensors[0].real * 0).detach()
        coupling = like.new_zeros(sum(math.prod(t.shape) for t in tensors), 1)
        dual = like.new_zeros(1)
        return torchprox.solve_saddle(fun, coupling, None, x0, dual, method=method, **options)

    return solve


def _game(method):
    def solve(fun, x0, **options):
        y0 = torch.as_tensor(leaves(x0)[0].real * 0).new_zeros(1)
        return torchprox.minimax(lambda x, y: fun(x), x0, y0, method=method, **options)

    return solve


def _find_zero(fun, x0, **options):
    def gradient(x):
        tensors, structure = torch.utils._pytree.tree_flatten(x)
        value = fun(structure.unflatten([t.requires_grad_() for t in tensors]))
        parts = torch.autograd.grad(value, tensors, materialize_grads=True)
        return structure.unflatten([part + 0 * value.detach() for part in parts])

    return torchprox.find_zero(gradient, x0, **options)


def _minimize(method):
    return lambda fun, x0, **options: torchprox.minimize(fun, x0, method=method, **options)


SOLVERS = {
    "default": _minimize(None),
    "prox": lambda fun, x0, **options: torchprox.minimize(fun, x0, prox=lambda x, _: x, **options),
    **{name: _minimize(name) for name in ("bundle", "trust-region", "multipliers")},
    **{
        name: _saddle(name)
        for name in ("auto", "baxg", "baxg-classic", "primal-dual", "extragradient", "mirror-prox")
    },
    **{f"minimax-{name}": _game(name) for name in ("proximal-point", "extragradient")},
    "find-zero": _find_zero,
}


def fit(optimizer, loss, steps, scheduler=None):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return loss().item()
