"""The direction for one matrix: Adam with Nesterov's look-ahead, in the factors' eigenbases.

This is SOAP (Vyas and others). With no factors it is the diagonal metric. Leading dimensions
count independent matrices, so the same code serves a stack of them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.devices import constant
from torchprox.stochastic.kronecker import Factor, rotate, rotate_back

# Adam's entries stay below about this. Our moments lie in different bases, so without the clip a
# user who zeroes rows of both, as when resetting neurons, would get steps 50 times too long.
_LARGEST_ENTRY = 3.0


@dataclass(slots=True)
class Moments:
    """`exp_avg` is Adam's. `exp_avg_sq` is Adam's for the gradients in the factors' bases.

    `unrotated` marks the tensors whose bases a refresh makes the identity.
    """

    step: int
    exp_avg: Tensor
    exp_avg_sq: Tensor
    factors: list[Factor]
    unrotated: Tensor | None = None


def direction(
    gradient: Tensor, moments: Moments, betas: tuple[float, float], eps: float, eps_square: Tensor
) -> Tensor:
    """Take in a gradient, and return the direction u of the step `x -= t u`.

    `eps_square` is added to each squared entry of the gradient, and `eps` to the denominator.
    """
    beta1, beta2 = betas
    step, factors = moments.step, moments.factors
    for factor in factors:
        factor.observe(gradient)
        if factor.is_due(step):
            factor.refresh(moments.exp_avg_sq, moments.unrotated)

    moments.exp_avg_sq.lerp_(_square(rotate(gradient, factors), eps_square), 1 - beta2)
    moments.exp_avg.lerp_(gradient, 1 - beta1)

    u = rotate(moments.exp_avg.lerp(gradient, 1 - beta1), factors)  # Nesterov's look-ahead
    correction = (1 - beta2**step) ** 0.5
    scale = correction / (1 - beta1 ** (step + 1))
    u = _scaled_product(u, _inverse_root(moments.exp_avg_sq, eps * correction), scale)
    if not factors:
        return u
    u = rotate_back(u.clamp_(-_LARGEST_ENTRY, _LARGEST_ENTRY), factors)
    # Rotations spread the move over all entries, but those that get no gradient must stay put.
    return u.mul_(torch.ne(moments.exp_avg, 0, out=torch.empty_like(u)))


def _square(gradient: Tensor, eps_square: Tensor) -> Tensor:
    return torch.addcmul(eps_square, gradient, gradient)


def _inverse_root(square: Tensor, eps: float) -> Tensor:
    return square.sqrt().add_(eps).reciprocal_() if eps else square.rsqrt()


def _scaled_product(a: Tensor, b: Tensor, scale: float) -> Tensor:
    """`a *= scale * b`, in one pass."""
    return torch.addcmul(constant(0.0, a.dtype, a.device), a, b, value=scale, out=a)
