"""Take a physics-informed network from Adam's plateau to high accuracy, beside LBFGS.

It solves -u'' = f on [0, 1] with u(0) = u(1) = 0. The two finishers get the same time.
"""

import copy
import itertools
import math
import time

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchprox
from common import DEVICE, arguments, closure_of

args = arguments("physics_informed", __doc__)
points = torch.linspace(0, 1, 100, dtype=torch.float64, device=DEVICE)[:, None].requires_grad_()
waves = [(1.0, math.pi), (0.3, 4 * math.pi)]
truth = sum(a * torch.sin(k * points.detach()) for a, k in waves)
force = sum(a * k**2 * torch.sin(k * points.detach()) for a, k in waves)


def solution(model):
    return points * (1 - points) * model(4 * points - 2)


def loss(model):
    (slope,) = torch.autograd.grad(solution(model).sum(), points, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), points, create_graph=True)
    return (bend + force).square().mean()


def train(name, model, optimizer, seconds):
    closure, deadline = closure_of(optimizer, lambda: loss(model)), time.perf_counter() + seconds
    with SummaryWriter(args.out / name) as writer, torchprox.TensorBoardLogger(writer) as logger:
        logger.watch(optimizer)
        for step in itertools.count():
            writer.add_scalar("train/log10_loss", optimizer.step(closure).detach().log10(), step)
            if time.perf_counter() > deadline or getattr(optimizer, "converged", False):
                break
    error = (solution(model) - truth).abs().max()
    print(f"{name:12} loss {loss(model):.1e}  largest error {error:.1e}")


seconds = 0.2 if args.quick else 20
model = nn.Sequential(nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1))
model.to(DEVICE, torch.float64)
train("Adam", model, torch.optim.Adam(model.parameters(), 3e-3), seconds / 3)
other = copy.deepcopy(model)
untiring = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
train("LBFGS", other, torch.optim.LBFGS(other.parameters(), **untiring), seconds)
train("TrustRegion", model, torchprox.TrustRegion(model.parameters()), seconds)
