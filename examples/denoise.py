"""Restores a blurred and noisy photograph by total variation, and shows it improve in TensorBoard.

The problem is min over x of |blur(x) - seen|^2 / 2 + weight |gradient(x)|, with x between 0 and 1.
Both operators are plain torch functions, and no matrix or adjoint is written.
"""

import matplotlib.cbook
import matplotlib.pyplot as plt
import torch
from torch.nn import functional as F
from torch.utils.tensorboard import SummaryWriter

import torchprox
from common import DEVICE, arguments

args = arguments("denoise", __doc__)
photograph = plt.imread(matplotlib.cbook.get_sample_data("grace_hopper.jpg"))
clean = torch.tensor(photograph[:512].mean(2) / 255, dtype=torch.float32, device=DEVICE)
clean = F.adaptive_avg_pool2d(clean[None], 32 if args.quick else 256)[0]
bell = torch.exp(-(torch.arange(-4.0, 5, device=DEVICE) ** 2) / 8)
kernel = (torch.outer(bell, bell) / bell.sum() ** 2)[None, None]


def blur(x):
    return F.conv2d(F.pad(x[None], (4, 4, 4, 4), mode="replicate"), kernel)[0]


def gradient(x):
    return torch.stack([F.pad(x.diff(dim=0), (0, 0, 0, 1)), F.pad(x.diff(dim=1), (0, 1))])


seen = blur(clean) + 0.01 * torch.randn_like(clean)
with SummaryWriter(args.out) as writer:

    def show(iteration):
        writer.add_image("restored", iteration.x[None], int(iteration["iteration"]))

    result = torchprox.minimize(
        lambda x: (blur(x) - seen).square().sum() / 2,
        seen,
        terms=[(torchprox.prox.GroupL1(0.001, dim=0), gradient)],
        bounds=(0, 1),
        callback=[torchprox.TensorBoardLogger(writer), show],
        progress=True,
    )
print(f"{result.info['method']}, {result.evaluations.operator_products} products. {result.message}")

figure, panels = plt.subplots(1, 2, figsize=(7, 3.7), layout="constrained")
for axes, (title, image) in zip(panels, {"seen": seen, "restored": result.x}.items()):
    title = f"{title}: {-10 * (image - clean).square().mean().log10():.1f} dB"
    print(title)
    axes.imshow(image.cpu(), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(args.out / "denoise.png")
