"""Stops a step where the aggregate cut meets `lower_bound`, as MoMo does (Schaipp and others)."""

import torch
from torch import Tensor

from torchprox.core.devices import like
from torchprox.optim.optimizer import Group
from torchprox.stochastic.state import Shared


def truncate(
    shared: Shared, group: Group, loss: Tensor, decrease: Tensor, batch_weight: Tensor | None
) -> tuple[Shared, Tensor]:
    """The cut after the step, and the fraction of the step to take.

    `decrease` is the cut's fall in a full step. The cut's height above the bound is a running mean,
    kept as a weighted sum `cut` and its weight `cut_weight`.
    """
    decrease = like(decrease, loss)
    excess = (-loss if group["maximize"] else loss) - group["lower_bound"]
    finite = 1.0 if batch_weight is None else batch_weight
    rate = finite * (1 - group["betas"][0])
    cut = shared.cut.lerp(excess.nan_to_num(0.0, 0.0, 0.0), rate)
    weight = shared.cut_weight.lerp(torch.ones_like(excess), rate)
    height = (cut / weight).nan_to_num(0.0).clamp_min(0)
    fraction = finite * torch.where(decrease > height, height / decrease, 1.0)
    return shared._replace(cut=cut - weight * fraction * decrease, cut_weight=weight), fraction
