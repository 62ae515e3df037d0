"""The variables of a problem or a batch, with their maps, as the layers' methods see them."""

from typing import Any

import torch
from torch import Tensor

from torchprox.numerics.jacobian import jacobians, pull_back
from torchprox.prox.term import Term


class Players:
    """A minimising player and perhaps a maximising one, side by side in one row.

    Attributes:
        signs: 1 for the entries of the first, and -1 for those of the second.
    """

    def __init__(self, *sides: Term) -> None:
        self.sides, self.sizes = sides, [side.rows.size for side in sides]
        self.start = torch.cat([side.rows.start for side in sides], 1)
        self.free = all(side.free for side in sides)
        self.entrywise = all(side.entrywise for side in sides)
        self.eps = max(side.rows.space.eps for side in sides)
        self.signs = torch.ones_like(self.start[0])
        self.signs[self.sizes[0] :] = -1

    def split(self, z: Tensor) -> tuple[Tensor, ...]:
        return z.split_with_sizes(self.sizes, -1)

    def to_user(self, z: Tensor) -> list[Any]:
        return [side.rows.to_user(part) for side, part in zip(self.sides, self.split(z))]

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        if self.free:
            return z
        steps = self.split(step) if step.shape[1] > 1 else [step] * len(self.sides)
        images = [side(*own) for side, *own in zip(self.sides, self.split(z), steps)]
        return torch.cat(images, 1).to(z.dtype)

    def nearest(self, z: Tensor) -> Tensor:
        """The nearest point at which the maps' functions are finite."""
        return self.prox(z, torch.full_like(z[:, :1], torch.finfo(z.dtype).tiny ** 0.5))

    def penalty(self, z: Tensor) -> Tensor:
        """What the maps' functions add to the objective."""
        first, *second = (side.values(part) for side, part in zip(self.sides, self.split(z)))
        return first - second[0] if second else first

    def derivative(self, image: Tensor, z: Tensor) -> Tensor:
        """The Jacobian of `image = prox(z, step)`: its diagonal, if the maps are entrywise."""
        if self.entrywise:
            return pull_back(image, z, torch.ones_like(z))
        return jacobians(image, z, light=True)

    def linearise(self, z: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """`prox` and its `derivative`."""
        with torch.enable_grad():
            leaf = z.detach().requires_grad_()
            image = self.prox(leaf, step)
        return image.detach(), self.derivative(image, leaf)
