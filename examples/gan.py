"""A GAN on handwritten digits: StochasticProximalPoint, beside a search over alternating Adam.

Every run has the usual non-saturating loss, the same seconds and a linear decay. The score is the
Frechet distance between real and made images, on a classifier's features. Lower is better.
"""

import itertools
import time

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.tensorboard import SummaryWriter

import torchprox
from common import DEVICE, arguments, closure_of, digits

args = arguments("gan", __doc__)
images, labels = digits()
real = 2 * F.avg_pool2d(images, 2).flatten(1) - 1
seconds = 0.2 if args.quick else 12


def network(*sizes):
    layers = [
        own for pair in itertools.pairwise(sizes) for own in (nn.Linear(*pair), nn.LeakyReLU(0.2))
    ]
    return nn.Sequential(*layers[:-1]).to(DEVICE)


judge = network(196, 128, 32, 10)
teacher = torchprox.StochasticBundle(judge.parameters())
for rows in torch.randint(len(real), (5 if args.quick else 300, 128)):
    teacher.step(closure_of(teacher, lambda r=rows: F.cross_entropy(judge(real[r]), labels[r])))
teacher.adopt_average(judge)


def distance(made):
    a, b = (judge[:-1](own).double().cpu() for own in (made, real))
    root = torch.linalg.eigvals(a.T.cov() @ b.T.cov()).real.clamp_min(0).sqrt().sum()
    return float((a.mean(0) - b.mean(0)).square().sum() + (a.var(0) + b.var(0)).sum() - 2 * root)


def ours(generator, critic):
    """One optimizer serves both players. Each step moves the one that has gradients."""
    groups = [{"params": generator.parameters()}, {"params": critic.parameters(), "maximize": True}]
    return [torchprox.StochasticProximalPoint(groups)] * 2


def adam(lr):
    return lambda generator, critic: [
        torch.optim.Adam(
            player.parameters(), lr, (0.5, 0.999), maximize=player is critic, fused=True
        )
        for player in (generator, critic)
    ]


def train(name, make_optimizers):
    """Return the last distance, and a grid of samples."""
    torch.manual_seed(0)
    generator, critic = (
        nn.Sequential(network(16, 64, 128, 196), nn.Tanh()),
        network(196, 128, 64, 1),
    )
    for_generator, for_critic = optimizers = make_optimizers(generator, critic)
    groups = [(group, group["lr"]) for own in optimizers for group in own.param_groups]
    noise, spent, step = torch.randn(5000, 16, device=DEVICE), 0.0, 0
    with (
        SummaryWriter(args.out / name) as writer,
        torchprox.TensorBoardLogger(writer, every=10) as logger,
    ):
        logger.watch(for_generator)
        for tenth in range(1, 11):
            start = time.perf_counter() - spent
            while (spent := time.perf_counter() - start) < seconds * tenth / 10:
                for group, peak in groups:
                    group["lr"] = peak * (1 - spent / seconds)
                fake = generator(torch.randn(64, 16, device=DEVICE))
                batch, step = real[torch.randint(len(real), (64,))], step + 1

                for_critic.zero_grad()
                (
                    F.logsigmoid(critic(batch)) + F.logsigmoid(-critic(fake.detach()))
                ).mean().backward()
                for_critic.step()

                for_generator.zero_grad()
                (-F.logsigmoid(critic(fake))).mean().backward(inputs=[*generator.parameters()])
                for_generator.step()
            with torch.no_grad():
                score = distance(made := generator(noise))
            grid = made[:64].view(8, 8, 14, 14).transpose(1, 2).reshape(112, 112).cpu() / 2 + 0.5
            writer.add_scalar("samples/distance", score, step)
            writer.add_image("samples/grid", grid, step, dataformats="HW")
    print(f"{name:24} distance {score:.2f} after {step} rounds")
    return score, grid


searched = {f"Adam, lr={lr:g}": adam(lr) for lr in (3e-4, 1e-3, 3e-3, 1e-2)}
runs = {
    name: train(name, make) for name, make in {**searched, "StochasticProximalPoint": ours}.items()
}
figure, panels = plt.subplots(1, 2, figsize=(7, 3.8), layout="constrained")
for axes, name in zip(
    panels, (min(searched, key=lambda name: runs[name][0]), "StochasticProximalPoint")
):
    axes.imshow(runs[name][1], cmap="gray")
    axes.set(title=f"{name}: {runs[name][0]:.2f}", xticks=[], yticks=[])
figure.savefig(args.out / "gan.png")
