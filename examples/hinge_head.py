"""Fit a new head on a trained network with the exact hinge loss, through BAXG.

The hinge max(0, 1 - m) is the maximum of v (1 - m) over v in [0, 1], and a margin m is linear in
the head's parameters. So the loss is a bilinear saddle problem, with a dual variable per image.
"""

import torch
from torch import nn
from torch.nn import functional as F

import torchprox
from common import DEVICE, arguments, closure_of, digits

args = arguments("hinge_head", __doc__)
images, labels = digits()
body = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU())
classifier = nn.Sequential(body, nn.Linear(64, 10)).to(DEVICE)
optimizer = torchprox.StochasticBundle(classifier.parameters())
for rows in torch.randint(1000, 3000, (10 if args.quick else 300, 64)):
    optimizer.step(
        closure_of(optimizer, lambda r=rows: F.cross_entropy(classifier(images[r]), labels[r]))
    )

# The new task: is the digit even?
features, signs = body(images).detach().double(), 1 - 2 * (labels % 2)
x, y = features[3000:], signs[3000:]
head = nn.Linear(64, 1, device=DEVICE, dtype=torch.float64)
v = x.new_zeros(len(x), requires_grad=True)
A = -(F.pad(x, (0, 1), value=1.0) * y[:, None]).T  # a row for each weight, then one for the bias
optimizer = torchprox.BAXG(head.parameters(), [v], A, dual_prox=torchprox.prox.Box(0, 1))
closure = closure_of(optimizer, lambda: 5 * head.weight.square().sum() - v.sum())

with torchprox.TensorBoardLogger(args.out) as logger:
    logger.watch(optimizer)
    for _ in range(3 if args.quick else 300):
        optimizer.step(closure)
        if optimizer.converged:
            break
accuracy = (head(features[:1000]).flatten().sign() == signs[:1000]).double().mean()
print(f"{optimizer.message} ({optimizer.evaluations.gradients} gradients)")
print(f"{(v > 1e-6).sum()} support vectors, held-out accuracy {accuracy:.1%}")
