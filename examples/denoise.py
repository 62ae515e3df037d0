"""Total-variation denoising of a 512 x 512 photograph, with no matrix ever formed.

The problem is min over w of |w - noisy|^2 / 2 + weight |D w|_1, for the image gradient D. As a
saddle problem, A is D's adjoint, and v holds a vector no longer than `weight` per pixel.
"""

import matplotlib.cbook
import matplotlib.pyplot as plt
import torch
from torch.nn import functional as F

import torchprox
from common import DEVICE, arguments

args = arguments("denoise", __doc__)
side = 32 if args.quick else 512
photograph = plt.imread(matplotlib.cbook.get_sample_data("grace_hopper.jpg"))
clean = torch.tensor(photograph[:side, :side].mean(2) / 255, dtype=torch.float32, device=DEVICE)
noisy = clean + 0.1 * torch.randn_like(clean)


def gradient(w):
    return torch.stack([F.pad(w.diff(dim=0), (0, 0, 0, 1)), F.pad(w.diff(dim=1), (0, 1))])


def negative_divergence(v):
    down, across = F.pad(v[0, :-1], (0, 0, 1, 1)), F.pad(v[1, :, :-1], (1, 1))
    return -down.diff(dim=0) - across.diff(dim=1)


with torchprox.TensorBoardLogger(args.out) as logger:
    result = torchprox.solve_saddle(
        lambda w: (w - noisy).square().sum() / 2,
        torchprox.LinearOperator(negative_divergence, gradient, shape=(side**2, 2 * side**2)),
        None,
        noisy,
        noisy.new_zeros(2, side, side),
        dual_prox=torchprox.prox.Ball(0.09, dim=0),
        tol=1e-3,
        callback=logger,
        progress=True,
    )
print(f"{result.info['method']}, {result.evaluations.operator_products} products. {result.message}")

figure, panels = plt.subplots(1, 2, figsize=(7, 3.7), layout="constrained")
for axes, (title, image) in zip(panels, {"noisy": noisy, "denoised": result.x}.items()):
    title = f"{title}: {-10 * (image - clean).square().mean().log10():.1f} dB"
    print(title)
    axes.imshow(image.cpu(), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(args.out / "denoise.png")
