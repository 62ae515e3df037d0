"""Train a convolutional network on handwritten digits in two ways.

AdamW gets a search over rates, a warm-up and a decay. StochasticBundle gets none of them, and is
evaluated at its averaged weights.
"""

import contextlib
import functools
import time

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import trange

import torchprox
from common import DEVICE, arguments, digits

OPTIMIZERS = {
    **{
        f"AdamW lr={lr:g}, scheduled": functools.partial(torch.optim.AdamW, lr=lr)
        for lr in (1e-3, 1e-2, 3e-2)
    },
    "StochasticBundle": torchprox.StochasticBundle,
}


def network(seed):
    torch.manual_seed(seed)
    return nn.Sequential(
        nn.Conv2d(1, 16, 5, stride=2), nn.GELU(),
        nn.Conv2d(16, 32, 3, stride=2), nn.GELU(),
        nn.Conv2d(32, 32, 3), nn.GELU(),
        nn.Flatten(), nn.Linear(288, 10),
    ).to(DEVICE)  # fmt: skip


def shifted(images):
    """Moves the batch by up to two pixels, so that 4000 images go further."""
    return images.roll(torch.randint(-2, 3, (2,)).tolist(), (2, 3))


def train(name, seed, images, labels, steps, folder):
    """Return the held-out loss at twenty points, the final accuracy, and the seconds."""
    model = network(seed)
    optimizer = OPTIMIZERS[name](model.parameters())
    ours = isinstance(optimizer, torchprox.StochasticBundle)
    scheduler = (
        None if ours else LambdaLR(optimizer, lambda k: min(20 * (k + 1), steps - k) / steps)
    )
    curve, start = [], time.perf_counter()
    with SummaryWriter(folder) as writer, torchprox.TensorBoardLogger(writer) as logger:
        logger.watch(optimizer)
        for step in trange(1, steps + 1, desc=name, leave=False, disable=None):
            rows = torch.randint(1000, len(images), (64,))
            optimizer.zero_grad()
            loss = F.cross_entropy(model(shifted(images[rows])), labels[rows])
            loss.backward()
            optimizer.step()
            writer.add_scalar("train/loss", loss.detach(), step)
            if scheduler:
                scheduler.step()
            if step % (steps // 20) == 0:
                with (
                    torch.no_grad(),
                    optimizer.averaged(model) if ours else contextlib.nullcontext(),
                ):
                    logits = model(images[:1000])
                curve.append(F.cross_entropy(logits, labels[:1000]).item())
                writer.add_scalar("held_out/loss", curve[-1], step)
    accuracy = (logits.argmax(1) == labels[:1000]).float().mean().item()
    return curve, accuracy, time.perf_counter() - start


def main():
    args = arguments("replace_adam", __doc__)
    images, labels = digits()
    figure, axes = plt.subplots(figsize=(6.5, 3.5), layout="constrained")
    steps, seeds = (20, [0]) if args.quick else (600, [0, 1, 2])
    for name in OPTIMIZERS:
        runs = [
            train(name, seed, images, labels, steps, args.out / f"{name}, seed {seed}")
            for seed in seeds
        ]
        curve, accuracy, seconds = (np.mean(results, axis=0) for results in zip(*runs))
        print(f"{name:26} held-out loss {curve[-1]:.3f}  accuracy {accuracy:.1%}  {seconds:.0f} s")
        width = 1 if "AdamW" in name else 2.5
        axes.semilogy(np.linspace(steps / 20, steps, 20), curve, label=name, linewidth=width)
    axes.set(
        xlabel="step", ylabel="held-out loss", title="A small CNN on MNIST, mean of three seeds"
    )
    axes.legend()
    figure.savefig(args.out / "replace_adam.png")
    print(
        f"Saved {args.out / 'replace_adam.png'}. To see the logs: tensorboard --logdir {args.out}"
    )


if __name__ == "__main__":
    main()
