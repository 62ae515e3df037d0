"""Train a network whose last layer solves a quadratic program over the simplex, on MNIST digits.

Its outputs are probabilities, most of them exactly zero. The program's costs come from the image,
and its matrix is learnt too.
"""

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchprox
from common import DEVICE, arguments, digits


class SimplexLayer(nn.Module):
    """The minimiser of `(|p|^2 + |M p|^2) / 2 - <scores, p>` over probabilities p."""

    def __init__(self, size):
        super().__init__()
        self.mixing = nn.Parameter(0.1 * torch.randn(size, size))

    def energy(self, p, scores):
        return ((p.square() + (p @ self.mixing).square()) / 2 - scores * p).sum(1)

    def forward(self, scores):
        return torchprox.minimize(
            lambda p: self.energy(p, scores),
            torch.zeros_like(scores),
            prox=torchprox.prox.Simplex(),
            batched=True,
            differentiable=True,
        )


args = arguments("constrained_layer", __doc__)
images, labels = digits()
targets = nn.functional.one_hot(labels).float()
body = nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10)).to(DEVICE)
layer = SimplexLayer(10).to(DEVICE)
optimizer = torchprox.StochasticBundle([*body.parameters(), *layer.parameters()])
steps = 3 if args.quick else 300

with SummaryWriter(args.out) as writer, torchprox.TensorBoardLogger(writer) as logger:
    logger.watch(optimizer)
    for step in range(1, steps + 1):
        batch = torch.randint(4000, (128,))
        optimizer.zero_grad()
        scores = body(images[batch])
        answer = layer(scores)
        # At a wrong vertex x has no gradient, but the label's excess energy still has.
        excess = layer.energy(targets[batch], scores) - answer.fun
        loss = ((answer.x - targets[batch]).square().sum(1) + excess).mean()
        loss.backward()
        optimizer.step(loss=loss)
        if step % 100 == 0 or step == steps:
            with torch.no_grad():
                p = layer(body(images[4000:])).x
            accuracy = (p.argmax(1) == labels[4000:]).float().mean().item()
            writer.add_scalar("held_out/accuracy", accuracy, step)
            print(
                f"step {step}: held-out accuracy {accuracy:.1%}, "
                f"{(p > 0).sum(1).float().mean():.2f} nonzero probabilities an image, "
                f"sums within {(p.sum(1) - 1).abs().max():.0e} of 1"
            )
