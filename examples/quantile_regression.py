"""Fit the 90% quantile of diabetes progression with ProximalBundle, beside LBFGS and Adam."""

import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor
from torch.utils.tensorboard import SummaryWriter

import torchprox
from common import DEVICE, arguments, closure_of

args = arguments("quantile_regression", __doc__)
features, targets = load_diabetes(return_X_y=True)
x, y = torch.tensor(features, device=DEVICE), torch.tensor(targets, device=DEVICE)


def pinball(predictions):
    errors = y - predictions.flatten()
    return torch.maximum(0.9 * errors, -0.1 * errors).mean()


linear_program = QuantileRegressor(quantile=0.9, alpha=0).fit(features, targets)
optimum = pinball(torch.tensor(linear_program.predict(features), device=DEVICE))

for name, make, steps in [
    ("ProximalBundle", torchprox.ProximalBundle, 200),
    ("LBFGS", lambda p: torch.optim.LBFGS(p, line_search_fn="strong_wolfe"), 50),
    ("Adam", lambda p: torch.optim.Adam(p, lr=1.0), 2000),
]:
    model = torch.nn.Linear(10, 1, device=DEVICE, dtype=torch.float64)
    optimizer = make(model.parameters())
    closure = closure_of(optimizer, lambda model=model: pinball(model(x)))
    with SummaryWriter(args.out / name) as writer, torchprox.TensorBoardLogger(writer) as logger:
        logger.watch(optimizer)
        for step in range(5 if args.quick else steps):
            gap = (optimizer.step(closure).detach() - optimum).clamp_min(1e-15)
            writer.add_scalar("train/log10_gap", gap.log10(), step)
            if getattr(optimizer, "converged", False):
                print(f"{optimizer.message} ({optimizer.evaluations.values} calls)")
                break
    print(f"{name:15} {pinball(model(x)) - optimum:.1e} above the linear program's optimum")
