"""Worst-group training on minibatches: make the digit that a classifier finds hardest easier.

This is group distributionally robust optimisation (Sagawa, Koh, Hashimoto and Liang, 2020): min
over the model, max over weights q on the simplex, of the sum of q times each group's loss. The
groups are the ten digits. The adversary's q is a softmax, and a small entropy bonus keeps it from
jumping between groups.
"""

import torch
from torch.nn import functional as F
from torch.utils.tensorboard import SummaryWriter

import torchprox
from common import DEVICE, arguments, digits

args = arguments("worst_group", __doc__)
images, labels = digits()
x, held_out = images.flatten(1).split(3000)
y, truth = labels.split(3000)
members = F.one_hot(y).float()
shares = members.mean(0)


def group_losses(model, rows=slice(None)):
    """On a batch, estimates of each group's mean loss."""
    losses = F.cross_entropy(model(x[rows]), y[rows], reduction="none")
    return losses @ members[rows] / len(losses) / shares


def objective(model, logits, rows):
    q, ridge = logits.softmax(0), 0.02 * model.weight.square().sum()
    return q @ group_losses(model, rows) + ridge - 0.02 * q @ logits.log_softmax(0)


steps = 10 if args.quick else 1000
for name, adversary in ("average loss", False), ("worst group", True):
    torch.manual_seed(0)
    model = torch.nn.Linear(784, 10, device=DEVICE)
    logits = (10 * shares).log().requires_grad_(adversary)  # left alone, they give the average loss
    groups = [{"params": model.parameters()}, {"params": [logits], "maximize": True}]
    optimizer = torchprox.StochasticProximalPoint(groups[: 1 + adversary])
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    with SummaryWriter(args.out / name) as writer, torchprox.TensorBoardLogger(writer) as logger:
        logger.watch(optimizer)
        for step, rows in enumerate(torch.randint(len(x), (steps, 128)), 1):
            optimizer.zero_grad()
            (loss := objective(model, logits, rows)).backward()
            optimizer.step(loss=loss)  # one gradient moves both players
            scheduler.step()
            if step % 10 == 0:
                with torch.no_grad():
                    right = model(held_out).argmax(1) == truth
                    accuracy = truth[right].bincount(minlength=10) / truth.bincount()
                    worst_loss = group_losses(model).max()
                writer.add_scalar("worst group/training loss", worst_loss, step)
                writer.add_scalar("worst group/held-out accuracy", accuracy.min(), step)
                for digit, weight in enumerate(logits.detach().softmax(0)):
                    writer.add_scalar(f"weight/{digit}", weight, step)
    print(
        f"{name:12}  worst training loss {worst_loss:.2f}  held-out accuracy: "
        f"worst digit {accuracy.min():.1%}, mean {accuracy.mean():.1%}"
    )
