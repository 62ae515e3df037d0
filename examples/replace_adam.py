"""Train a convolutional network on handwritten digits with AdamW, and with StochasticBundle."""

import functools
import time

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import trange

import torchprox
from common import DEVICE, arguments, digits

OPTIMIZERS = {
    **{
        f"AdamW lr={lr:g}": functools.partial(torch.optim.AdamW, lr=lr) for lr in (1e-3, 1e-2, 3e-2)
    },
    "StochasticBundle": torchprox.StochasticBundle,
}


def network():
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Conv2d(1, 16, 5, stride=2), nn.GELU(),
        nn.Conv2d(16, 32, 3, stride=2), nn.GELU(),
        nn.Conv2d(32, 32, 3), nn.GELU(),
        nn.Flatten(), nn.Linear(288, 10),
    ).to(DEVICE)  # fmt: skip


def shifted(images):
    """Moves the batch by up to two pixels, so that 4000 images go further."""
    return images.roll(torch.randint(-2, 3, (2,)).tolist(), (2, 3))


def train(name, images, labels, steps, folder):
    model = network()
    optimizer = OPTIMIZERS[name](model.parameters())  # the one line that differs
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda k: min(20 * (k + 1) / steps, 1 - k / steps)
    )
    curve, start = {}, time.perf_counter()
    with SummaryWriter(folder / name) as writer, torchprox.TensorBoardLogger(writer) as logger:
        logger.watch(optimizer)
        for step in trange(1, steps + 1, desc=name, leave=False):
            rows = torch.randint(1000, len(images), (64,))
            optimizer.zero_grad()
            F.cross_entropy(model(shifted(images[rows])), labels[rows]).backward()
            optimizer.step()
            scheduler.step()
            if step % (steps // 20) == 0:
                with torch.no_grad():
                    logits = model(images[:1000])
                curve[step] = F.cross_entropy(logits, labels[:1000]).item()
                writer.add_scalar("held_out/loss", curve[step], step)
    accuracy, seconds = (
        (logits.argmax(1) == labels[:1000]).float().mean(),
        time.perf_counter() - start,
    )
    print(f"{name:18} held-out loss {curve[steps]:.3f}  accuracy {accuracy:.1%}  {seconds:.0f} s")
    return curve


def main():
    args = arguments("replace_adam", __doc__)
    images, labels = digits()
    figure, axes = plt.subplots(figsize=(6.5, 3.5), layout="constrained")
    for name in OPTIMIZERS:
        curve = train(name, images, labels, 20 if args.quick else 600, args.out)
        axes.semilogy(
            curve.keys(), curve.values(), label=name, linewidth=1 if "AdamW" in name else 2.5
        )
    axes.set(xlabel="step", ylabel="held-out loss", title="A small CNN on MNIST digits")
    axes.legend()
    figure.savefig(args.out / "replace_adam.png")
    print(
        f"Saved {args.out / 'replace_adam.png'}. To see the logs: tensorboard --logdir {args.out}"
    )


if __name__ == "__main__":
    main()
