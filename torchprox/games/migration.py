"""Checkpoints of format 1, brought up to format 2."""

from typing import Any

from torch import Tensor

from torchprox.optim.checkpoint import rename_entries

_GAME_NAMES = {
    "reach": "start_norm",
    "idle": "idle_steps",
    "slopes": "lipschitz",
    "mean": "exp_avg",
    "square": "exp_avg_sq",
    "automatic": "found_lr",
    "caution": "backoff",
}


def upgrade_game(saved: dict[Tensor, Any]) -> None:
    """Two counters went, which only a run with several operators used."""
    rename_entries(saved, _GAME_NAMES, dropped=("applied", "circling"))
