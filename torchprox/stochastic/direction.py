"""The direction for a piece: Adam with Nesterov's look-ahead, in the factors' eigenbases.

This is SOAP (Vyas and others). With no factors it is the diagonal metric.
"""

from typing import Any

import torch
from torch import Tensor

from torchprox.core.devices import constant
from torchprox.core.torch_private import fused_adam
from torchprox.stochastic.pieces import Piece
from torchprox.stochastic.rotation import Rotation
from torchprox.stochastic.stacks import Stack

# Adam's entries stay below about this. Our moments lie in different bases, so without the clip a
# user who zeroes rows of both, as when resetting neurons, would get steps 50 times too long.
_LARGEST_ENTRY = 3.0


def direction(
    piece: Piece, gradient: Tensor, rotation: Rotation | None, narrow: Tensor, eps: float
) -> Tensor:
    """Take in a gradient, and return the direction u of the step `x -= t u`.

    `narrow` is the gradient in the rotation's dtype.
    """
    if is_fusible(piece.stack):
        u = torch.zeros_like(piece.entry("exp_avg"))
        add_direction(u, 1.0, piece, gradient, eps)
        return u

    (beta1, beta2), (root, scale) = piece.stack.group["betas"], _corrections(piece.stack)
    mean, square = piece.entry("exp_avg"), piece.entry("exp_avg_sq")
    rotated = rotation.into_bases(narrow) if rotation else gradient
    square.mul_(beta2).addcmul_(rotated, rotated, value=1 - beta2)
    mean.lerp_(gradient, 1 - beta1)
    u = torch.lerp(mean, gradient, 1 - beta1)  # Nesterov's look-ahead
    if rotation:
        u = rotation.into_bases(rotation.narrow(u))

    denominator = torch.sqrt(square, out=rotated if rotation else None)
    if isinstance(scale, float) and isinstance(root, float):
        zero = constant(0.0, u.dtype, u.device)
        torch.addcdiv(zero, u, denominator.add_(eps, alpha=root), value=scale, out=u)
    else:
        piece.scale(u.div_(piece.scale(denominator, 1 / root).add_(eps)), scale / root)
    if not rotation:
        return u
    u[: rotation.size].clamp_(-_LARGEST_ENTRY, _LARGEST_ENTRY)
    # Rotations spread the move over all entries, but those that get no gradient must stay put.
    return torch.ne(mean, 0, out=torch.empty_like(mean)).mul_(rotation.out_of_bases(u))


def is_fusible(stack: Stack) -> bool:
    """Whether torch's fused Adam can find the direction."""
    on_cpu, one_age = stack.spec.device.type == "cpu", min(stack.steps) == stack.step
    return on_cpu and one_age and not stack.is_rotated and stack.group["betas"][0] >= 0.5


def add_direction(x: Tensor, factor: float, piece: Piece, gradient: Tensor, eps: float) -> None:
    """Take in a gradient, and do `x += factor * u` in torch's fused kernel.

    The look-ahead is a running mean with `beta1**2`, and the new mean follows from it.
    """
    (beta1, beta2), (root, scale) = piece.stack.group["betas"], _corrections(piece.stack)
    mean, square = piece.entry("exp_avg"), piece.entry("exp_avg_sq")
    fused_adam(x, gradient, mean, square, -factor * scale, (beta1**2, beta2), eps * root)
    mean.lerp_(gradient, 1 - 1 / beta1)


def _corrections(stack: Stack) -> tuple[Any, Any]:
    """Adam's, for the moments' bias: that of the denominator, and that of the quotient."""
    beta1, beta2 = stack.group["betas"]
    root = stack.by_age(lambda step: (1 - beta2**step) ** 0.5)
    return root, root / stack.by_age(lambda step: 1 - beta1 ** (step + 1))
