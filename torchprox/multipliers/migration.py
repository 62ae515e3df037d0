"""Checkpoints of format 1, brought up to format 2."""

from typing import Any

from torch import Tensor

from torchprox.optim.checkpoint import CheckpointError, rename_entries

_MULTIPLIER_NAMES = {
    "subproblem/anchor": "center",
    "subproblem/multipliers": "dual_center",
    "subproblem/scales": "constraint_scales",
    "subproblem/loss_scale": "loss_scale",
    "subproblem/reach": "primal_gamma",
    "subproblem/penalty": "dual_gamma",
    "first_size": "start_norm",
    "slope": "gradient_scale",
    "idle": "idle_steps",
    "suspicions": "stuck_steps",
}


def upgrade_multipliers(saved: dict[Tensor, Any]) -> None:
    """Format 1 held y_n in scaled units, and the parts of the inner state that each solve reset."""
    rename_entries(
        saved, _MULTIPLIER_NAMES, dropped=("inner/",), kept=("inner/pairs/", "inner/source")
    )
    for entries in saved.values():
        if isinstance(entries, dict) and "dual_center" in entries:
            try:
                pairs = zip(entries["dual_center"], entries["constraint_scales"], strict=True)
                entries["dual_center"] = tuple(y * c / entries["loss_scale"] for y, c in pairs)
            except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
                raise CheckpointError("its multipliers and their scales do not match") from error
