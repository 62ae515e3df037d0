"""The direction for a piece: Adam with Nesterov's look-ahead, in the factors' eigenbases.

This is SOAP (Vyas and others). With no factors it is the diagonal metric.
"""

import torch
from torch import Tensor

from torchprox.core.devices import constant
from torchprox.stochastic.pieces import Piece
from torchprox.stochastic.rotation import Rotation

# Adam's entries stay below about this. Our moments lie in different bases, so without the clip a
# user who zeroes rows of both, as when resetting neurons, would get steps 50 times too long.
_LARGEST_ENTRY = 3.0


def direction(
    piece: Piece, gradient: Tensor, rotation: Rotation | None, narrow: Tensor, eps_square: Tensor
) -> Tensor:
    """Take in a gradient, and return the direction u of the step `x -= t u`.

    `narrow` is the gradient in the rotation's dtype. `eps_square` is added to its squared entries.
    """
    beta1, beta2 = piece.stack.group["betas"]
    mean, square = piece.entry("exp_avg"), piece.entry("exp_avg_sq")
    scratch = torch.empty_like(square)

    rotated = rotation.into_bases(narrow) if rotation else gradient
    square.lerp_(torch.addcmul(eps_square, rotated, rotated, out=scratch), 1 - beta2)
    mean.lerp_(gradient, 1 - beta1)

    u = torch.lerp(mean, gradient, 1 - beta1)  # Nesterov's look-ahead
    if not rotation:
        return _divided(piece, u, square, scratch)
    u = _divided(piece, rotation.into_bases(rotation.narrow(u)), square, scratch)
    u[: rotation.size].clamp_(-_LARGEST_ENTRY, _LARGEST_ENTRY)
    # Rotations spread the move over all entries, but those that get no gradient must stay put.
    return torch.ne(mean, 0, out=scratch).mul_(rotation.out_of_bases(u))


def _divided(piece: Piece, mean: Tensor, square: Tensor, scratch: Tensor) -> Tensor:
    """`mean / (sqrt(square) + eps)` in place, with Adam's corrections of both moments' bias."""
    stack = piece.stack
    (beta1, beta2), eps = stack.group["betas"], stack.group["eps"]

    def root(step: int) -> float:
        return (1 - beta2**step) ** 0.5

    if eps:
        piece.scale(torch.sqrt(square, out=scratch), stack.by_age(lambda step: 1 / root(step)))
        scratch.add_(eps).reciprocal_()
    else:
        torch.rsqrt(square, out=scratch)
    scale = stack.by_age(lambda step: (1 if eps else root(step)) / (1 - beta1 ** (step + 1)))
    if isinstance(scale, Tensor):
        return mean.mul_(piece.scale(scratch, scale))
    zero = constant(0.0, scratch.dtype, scratch.device)
    return torch.addcmul(zero, mean, scratch, value=scale, out=mean)  # in one pass
