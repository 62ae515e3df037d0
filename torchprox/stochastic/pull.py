"""The pull toward the start, which limits overfitting. Its form and weights are our heuristics.

A tensor strays from a trained start only as far as its gradients give evidence for. Once the
weights have outgrown a random start, the same pull is in effect a weight decay.
"""

import torch
from torch import Tensor

from torchprox.stochastic.step_size import FIRST_AGE, SHARPNESS, AutomaticStep, Sizes
from torchprox.stochastic.sweep import Direction

# Over the count of steps, the pull's length in strides. A slower fade would hold tiny batches back.
_PRIOR = 176.0
_LASTING = 1.3  # the part that never fades, or a long run would slowly fit its noise
# Each entry adds to the loss that a pull costs, so a model with more is pulled less.
_SMALL_MODEL = 1500


def fractions(
    automatic: AutomaticStep, sizes: Sizes, agreement: Tensor, random: Tensor, step: int
) -> Tensor:
    """How much of each tensor's `way_back` one full step takes.

    Gradients that agree or alternate are not noise, and a run whose votes have mostly asked for
    longer steps is not yet overfitting. Weights that have travelled far owe less to their start.
    """
    distance, mean_vote = sizes.distance.square(), automatic.mean_vote
    own_distance = torch.maximum((sizes.offsets / sizes.weights).clamp_max(1).square(), distance)
    trained = (2 * (1 - random)).clamp_max(1).pow(SHARPNESS)  # half of a LoRA is random
    share = min(1.0, _SMALL_MODEL / max(1, sizes.entries)) ** 0.5
    near = min(1.0, 2 * share**0.5) * trained * (1 - own_distance)
    outgrown = share * random * distance.pow(SHARPNESS)
    prior = (near + outgrown) * (_PRIOR / (step + FIRST_AGE))
    lasting = _LASTING * outgrown * (-mean_vote).clamp_min(0)
    # Close to the start, votes for longer steps are only the warm-up.
    hurry = mean_vote * (1 - (1 - sizes.distance).pow(SHARPNESS))
    noise = (1 - torch.maximum(agreement.abs(), hurry)).pow(SHARPNESS)
    stride = torch.minimum(automatic.size, sizes.trust_limits) * sizes.directions / sizes.offsets
    # It lets go within one step of the start, or a tensor's first steps would be undone.
    return (noise * (prior + lasting) * stride * (1 - stride).clamp_min(0)).nan_to_num(0.0, 0.0)


def way_back(found: Direction, back: Tensor) -> Tensor:
    """Take from `back`, which is start - x, the part along which the loss is steep. In place.

    The data decide that part, and a pull there would only bias the fit.
    """
    piece, rotation = found.piece, found.rotation
    mean, square = (piece.entry(key, changes=False) for key in ("exp_avg", "exp_avg_sq"))
    usual = piece.stack.scalars("usual_moment", changes=False)
    scale = usual.clamp_min(torch.finfo(usual.dtype).tiny).reciprocal_()
    back.masked_fill_(mean == 0, 0.0)  # as in a step, entries that get no gradient stay put
    if not rotation:
        return back.div_(piece.scale(square.clone(), scale).add_(1))
    rotated = rotation.into_bases(rotation.narrow(back))
    rotated.div_(piece.scale(back.copy_(square), scale).add_(1))
    return torch.ne(mean, 0, out=back).mul_(rotation.out_of_bases(rotated))
