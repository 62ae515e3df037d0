"""Learn a lasso's penalty for each feature, by gradient descent on the cross-validation loss.

The data are the diabetes measurements of Efron, Hastie, Johnstone and Tibshirani, with all products
of two. The folds are one batch, and the validation loss is differentiated through their solutions.
"""

import torch
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures
from torch.utils.tensorboard import SummaryWriter

import torchprox
from common import arguments

FOLDS, TRAINING = 5, 300
args = arguments("learned_penalties", __doc__)
data, products = load_diabetes(), PolynomialFeatures(2, interaction_only=True, include_bias=False)
order = torch.randperm(len(data.target))
X, y = torch.tensor(products.fit_transform(data.data))[order], torch.tensor(data.target)[order]
X, y = ((own - own[:TRAINING].mean(0)) / own[:TRAINING].std(0) for own in (X, y))
row = torch.arange(len(y))
held_out = (row % FOLDS == torch.arange(FOLDS)[:, None]) & (row < TRAINING)
fitted, tested = ~held_out & (row < TRAINING), (row >= TRAINING)[None]


def error(w, rows):
    """For each row of w, the mean squared error on its own rows of the data."""
    return ((w @ X.T - y).square() * rows).sum(1) / rows.sum(1)


def lasso(penalties, rows, start=None):
    start = X.new_zeros(len(rows), X.shape[1]) if start is None else start
    penalty = torchprox.prox.L1(penalties)
    return torchprox.minimize(
        lambda w: error(w, rows), start, prox=penalty, batched=True, differentiable=True
    ).x


def report(name, penalties):
    w = lasso(penalties, (row < TRAINING)[None])
    validation = error(lasso(penalties, fitted), held_out).mean()
    print(
        f"{name:22} validation {validation:.4f}, test {error(w, tested).item():.4f}, "
        f"{w.count_nonzero()} features"
    )
    return w[0]


grid = torch.logspace(-2, 0, 2 if args.quick else 13, dtype=X.dtype)
best = min(grid, key=lambda penalty: error(lasso(penalty, fitted), held_out).mean())
report("The best one penalty", best)

logs = best.log().repeat(X.shape[1]).requires_grad_()
optimizer, w = torch.optim.Adam([logs], lr=0.05), None
with SummaryWriter(args.out) as writer:
    for step in range(2 if args.quick else 40):
        optimizer.zero_grad()
        w = lasso(logs.exp(), fitted, start=w)
        loss = error(w, held_out).mean()
        loss.backward()
        optimizer.step()
        writer.add_scalar("validation", loss.item(), step)
        writer.add_scalar("test", error(w, tested).mean().item(), step)
        writer.add_histogram("log_penalties", logs, step)
w = report("A penalty per feature", logs.detach().exp())
names = products.get_feature_names_out(data.feature_names)
print("Largest weights:", ", ".join(names[w.abs().topk(5).indices.tolist()]))
