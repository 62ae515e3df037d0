"""Train a convolutional network on handwritten digits, for six seconds with each optimizer.

AdamW and Muon get the best rates of a search, a warm-up and a decay. StochasticBundle gets none of
them, and is evaluated at its averaged weights.
"""

import contextlib
import time

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.tensorboard import SummaryWriter

import torchprox
from benchmarks.muon import Muon
from common import DEVICE, arguments, digits

RATES = {"AdamW": 1e-2, "Muon": 3e-3, "StochasticBundle": None}  # from benchmarks/first_example.py
SECONDS, POINTS = 6.0, 20


def network(seed):
    torch.manual_seed(seed)
    return nn.Sequential(
        nn.Conv2d(1, 16, 5, stride=2), nn.GELU(),
        nn.Conv2d(16, 32, 3, stride=2), nn.GELU(),
        nn.Conv2d(32, 32, 3), nn.GELU(),
        nn.Flatten(), nn.Linear(288, 10),
    ).to(DEVICE)  # fmt: skip


def make_optimizer(name, model, rate):
    if name == "StochasticBundle":
        return torchprox.StochasticBundle(model.parameters())
    return (
        Muon(model, rate)
        if name == "Muon"
        else torch.optim.AdamW(model.parameters(), rate, fused=True)
    )


def shifted(images):
    """Moves the batch by up to two pixels, so that 4000 images go further."""
    return images.roll(torch.randint(-2, 3, (2,)).tolist(), (2, 3))


def train(name, rate, seed, data, seconds, folder):
    """Return the held-out loss at even times. The clock stops while that is evaluated."""
    (images, labels), model = data, network(seed)
    optimizer, curve, spent, step = make_optimizer(name, model, rate), [], 0.0, 0
    with SummaryWriter(folder) as writer, torchprox.TensorBoardLogger(writer, every=10) as logger:
        logger.watch(optimizer)
        for goal in np.linspace(0, seconds, POINTS + 1)[1:]:
            while spent < goal:
                start, rows = time.perf_counter(), torch.randint(1000, len(images), (64,))
                optimizer.zero_grad()
                loss = F.cross_entropy(model(shifted(images[rows])), labels[rows])
                loss.backward()
                if rate:
                    share = spent / seconds
                    optimizer.param_groups[0]["lr"] = rate * min(
                        0.1 + 18 * share, (1 - share) / 0.95
                    )
                    optimizer.step()
                else:
                    optimizer.step(loss=loss)
                spent, step = spent + time.perf_counter() - start, step + 1
            with torch.no_grad(), contextlib.nullcontext() if rate else optimizer.averaged(model):
                curve.append(F.cross_entropy(model(images[:1000]), labels[:1000]).item())
            writer.add_scalar("validation/loss", curve[-1], step)
    return curve


def plot(curves, seconds):
    figure, axes = plt.subplots(figsize=(6.5, 2.9), layout="constrained")
    for name, curve in curves.items():
        label = f"{name}, tuned and scheduled" if RATES[name] else f"{name}, with no options"
        times = np.linspace(0, seconds, POINTS + 1)[1:]
        axes.plot(times, curve, label=label, linewidth=1.2 if RATES[name] else 2.5)
    axes.set(xlabel="seconds", ylabel="held-out loss", yscale="log", xlim=(0, seconds))
    axes.set_yticks(ticks := [0.05, 0.1, 0.2, 0.5, 1], labels=map(str, ticks))
    axes.minorticks_off()
    axes.legend(frameon=False)
    return figure


def main():
    args, data, curves = arguments("replace_adam", __doc__), digits(), {}
    seconds, seeds = (0.3, [0]) if args.quick else (SECONDS, [0, 1, 2])
    for name, rate in RATES.items():
        runs = [train(name, rate, s, data, seconds, args.out / f"{name}, seed {s}") for s in seeds]
        curves[name] = np.mean(runs, axis=0)
        print(f"{name:17} held-out loss {curves[name][-1]:.3f} after {seconds:g} s")
    plot(curves, seconds).savefig(picture := args.out / "replace_adam.png")
    print(f"Saved {picture}. To see the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
