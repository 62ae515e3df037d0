"""Logistic regression by trust-region Newton, with the superlinear fall of the gradient's norm."""

import matplotlib.pyplot as plt
import torch
from torch.nn import functional as F

import torchprox
from common import arguments, breast_cancer, digits

args = arguments("logistic_newton", __doc__)
data = {"breast cancer": breast_cancer()}
if not args.quick:
    images, labels = digits()
    data["MNIST, even or odd"] = images.flatten(1).double(), 1 - 2 * (labels % 2)

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, (x, y) in data.items():

    def loss(w, x=x, y=y):
        return -F.logsigmoid(y * (x @ w)).mean() + w @ w / (100 * len(x))

    with torchprox.TensorBoardLogger(args.out / name) as logger:
        result = torchprox.minimize(
            loss, torch.zeros_like(x[0]), method="trust-region", callback=logger
        )
    print(f"{name}: loss {result.fun:.10f} in {result.iterations} iterations. {result.message}")
    axes.semilogy(
        range(1, result.iterations + 1), [r["residual"] for r in result.history], "o-", label=name
    )
axes.set(xlabel="iteration", ylabel="gradient norm")
axes.legend()
figure.savefig(args.out / "logistic_newton.png")
