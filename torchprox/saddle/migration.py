"""Reads the checkpoints that earlier releases of `BAXG` wrote."""

from typing import Any

import torch
from torch import Tensor

from torchprox.optim.checkpoint import CheckpointError, rename_entries

_RENAMED = {
    "count": "cycle_steps",
    "leader": "z",
    "leader_skew": "z_skew",
    "marked_residuals": "earlier_residuals",
    "norm": "operator_norm",
    "ratio": "dual_metric",
    "seen": "cycle_curvatures",
    "share": "alpha",
    "steps": "total_steps",
    "stiffness": "inverse_condition",
    "total": "total_steps",
    "weight": "primal_weight",
}


def from_format_1(saved: dict[Tensor, Any]) -> None:
    """Bring a checkpoint's entries to format 2, which has new names and holds the ray."""
    rename_entries(saved, _RENAMED)
    for entries in saved.values():
        _add_ray(entries)


def _add_ray(new: Any) -> None:
    try:
        new["ray"] = torch.zeros_like(new["x"])
        if "largest" in new:  # only the first parameter has the entries that are no vectors
            new["largest_norms"] = torch.cat([new.pop("marked_sizes")[None], new.pop("largest")])
            if new["status"] in ("infeasible", "unbounded"):  # go on until the ray is found again
                new["status"] = "running"
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError) as error:
        raise CheckpointError(f"it is no state of format 1 ({error!r})") from error
