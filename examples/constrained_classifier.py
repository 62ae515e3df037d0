"""Raise as few false alarms as possible while missing at most 1% of malignant tumours.

Both rates are smoothed, and measured on the training data. The same closure trains on the full data
to a KKT point, and on minibatches with StochasticBundle as the inner optimizer.
"""

import torch

import torchprox
from common import DEVICE, arguments, breast_cancer

args = arguments("constrained_classifier", __doc__)
x, y = breast_cancer()
malignant, benign = x[y > 0], x[y < 0]


def rates(model, batch=None):
    sick, well = (rows[torch.randperm(len(rows))[:batch]] for rows in (malignant, benign))
    return torch.sigmoid(model(well)).mean(), torch.sigmoid(-model(sick)).mean()


for name, inner, batch, steps in [
    ("full batch", None, None, 40),
    ("minibatch", torchprox.StochasticBundle, 64, 2000),
]:
    model = torch.nn.Linear(30, 1, device=DEVICE, dtype=torch.float64)
    optimizer = torchprox.ProximalMultipliers(model.parameters(), inner=inner)

    def closure(model=model, batch=batch):
        false_alarms, misses = rates(model, batch)
        return false_alarms + 1e-3 * model.weight.square().sum(), None, misses - 0.01

    with torchprox.TensorBoardLogger(args.out / name) as logger:
        logger.watch(optimizer)
        for _ in range(3 if args.quick else steps):
            optimizer.step(closure)
            if optimizer.converged:
                break
    false_alarms, misses = rates(model)
    print(
        f"{name:10}  false alarms {false_alarms:.2%}  misses {misses:.2%}  "
        f"multiplier {optimizer.multipliers.item():.2f}  {optimizer.status.name}"
    )
