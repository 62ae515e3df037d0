"""Train a physics-informed network by Levenberg-Marquardt, beside Adam, LBFGS and StochasticBundle.

It solves Poisson's equation -(u_xx + u_yy) = f on the unit square, with u given on the boundary.
All optimizers start from the same weights and get the same time.
"""

import copy
import math
import time

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchprox
from common import DEVICE, arguments, closure_of

args = arguments("physics_informed", __doc__)
SECONDS = 0.2 if args.quick else 20
BOUNDARY_WEIGHT = 10.0


def grid(count):
    """Chebyshev points, which crowd towards the boundary, and which of them lie on it."""
    line = (1 - torch.linspace(0, math.pi, count, dtype=torch.float64).cos()) / 2
    points = torch.cartesian_prod(line, line).to(DEVICE)
    return points, (points - 0.5).abs().amax(1) > 0.5 - 1e-12


def truth(points):
    x, y = points.unbind(1)
    return torch.sin(math.pi * x) * torch.sin(2 * math.pi * y) + x * y


def laplacian(function, points):
    points = points.detach().requires_grad_()
    (slopes,) = torch.autograd.grad(function(points).sum(), points, create_graph=True)
    bends = (torch.autograd.grad(s.sum(), points, create_graph=True)[0] for s in slopes.unbind(1))
    return sum(bend[:, axis] for axis, bend in enumerate(bends))


points, on_edge = grid(6 if args.quick else 18)
inside, edge, test_points = points[~on_edge], points[on_edge], grid(50)[0]
force, edge_values = -laplacian(truth, inside).detach(), truth(edge)


def solution(model, points):
    return model(2 * points - 1).squeeze(1)


def residuals(model):
    equation = laplacian(lambda points: solution(model, points), inside) + force
    return torch.cat([equation, BOUNDARY_WEIGHT * (solution(model, edge) - edge_values)])


def train(name, model, optimizer, *, anneal=False):
    """The largest error after each tenth of a second or so. Measuring it takes no training time."""
    if isinstance(optimizer, torchprox.LevenbergMarquardt):
        closure = lambda: residuals(model)  # noqa: E731
    else:
        closure = closure_of(optimizer, lambda: residuals(model).square().mean())
    group, curve, spent = optimizer.param_groups[0], [], 0.0
    peak = group.get("lr")
    with SummaryWriter(args.out / name) as writer, torchprox.TensorBoardLogger(writer) as logger:
        logger.watch(optimizer)
        while spent < SECONDS and not getattr(optimizer, "converged", False):
            if anneal:
                group["lr"] = peak * (1 + math.cos(math.pi * spent / SECONDS)) / 2
            began = clock()
            while clock() - began < SECONDS / 200:
                optimizer.step(closure)
            spent += clock() - began
            error = (solution(model, test_points) - truth(test_points)).abs().max().item()
            writer.add_scalar("test/log10_error", math.log10(error), round(1000 * spent))
            curve.append((spent, error))
    print(f"{name:20} largest error {curve[-1][1]:.1e} after {spent:.1f} s")
    return curve


clock = (
    time.process_time if DEVICE.type == "cpu" and torch.get_num_threads() == 1 else time.monotonic
)
layers = nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
start = nn.Sequential(*layers).to(DEVICE, torch.float64)
untiring = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
optimizers = {
    "LevenbergMarquardt": torchprox.LevenbergMarquardt,
    "LBFGS": lambda params: torch.optim.LBFGS(params, **untiring),
    "Adam": lambda params: torch.optim.Adam(params, 1e-2),
    "StochasticBundle": torchprox.StochasticBundle,
}
figure, axes = plt.subplots(figsize=(6, 3.5))
for name, make in optimizers.items():
    model = copy.deepcopy(start)
    anneal = name in ("Adam", "StochasticBundle")
    axes.semilogy(*zip(*train(name, model, make(model.parameters()), anneal=anneal)), label=name)
axes.set(xlabel="seconds", ylabel="largest error")
axes.legend(frameon=False)
figure.savefig(args.out / "physics_informed.png", dpi=100, bbox_inches="tight")
