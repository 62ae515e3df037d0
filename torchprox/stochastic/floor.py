"""The safeguard plane: a step stops where the aggregate cut meets a lower bound, as in MoMo."""

import torch
from torch import Tensor

from torchprox.core.checkpoint import Entries


def floor_share(
    common: Entries, excess: Tensor, decrease: Tensor, beta: float, gate: Tensor | None
) -> Tensor:
    """The share of the step to take. It replaces the cut's entries in `common`.

    `excess` is the batch's loss above the bound, and `decrease` the cut's fall in a full step. The
    cut's height is a running mean, kept as a weighted sum `cut` and its weight `cut_weight`.
    """
    finite = 1.0 if gate is None else gate
    rate = finite * (1 - beta)
    cut = common["cut"].lerp(excess.nan_to_num(0.0, 0.0, 0.0), rate)
    weight = common["cut_weight"].lerp(torch.ones_like(excess), rate)
    room = (cut / weight).nan_to_num(0.0).clamp_min(0)
    share = finite * torch.where(decrease > room, room / decrease, 1.0)
    common.update(cut=cut - weight * share * decrease, cut_weight=weight)
    return share
