"""Reads what a learning-rate scheduler does to a group as a multiplier of the automatic step."""

import warnings
from typing import Any

_ABSOLUTE_BELOW = 0.05


def rate(group: dict[str, Any]) -> tuple[float, float]:
    """The group's step or multiplier, and for a multiplier its ratio to the largest so far."""
    return _multiplier(group) if group["automatic"] else (float(group["lr"]), 0.0)


def _multiplier(group: dict[str, Any]) -> tuple[float, float]:
    """Keeps its memory in the group.

    `group["lr"]` starts at 1, and most schedulers scale that. Those that write absolute rates, such
    as 1e-3, would stall the run if taken literally, so only the shape of their schedule is used.
    """
    rate = float(group["lr"])
    past_peak = 0 < rate <= group["peak_lr"]
    peak = group["peak_lr"] = max(group["peak_lr"], rate)
    if rate == 0:
        return 0.0, 0.0
    if "max_lr" in group:  # OneCycleLR
        return rate / float(group["max_lr"]), rate / peak
    if "initial_lr" in group:
        absolute = float(group["initial_lr"]) != 1.0  # CyclicLR
    else:
        absolute = group["absolute_lr"] or (past_peak and peak < _ABSOLUTE_BELOW)
    if absolute and not group["absolute_lr"]:
        warnings.warn(
            f"StochasticBundle finds its own step, but its lr was set to the rate {rate:g}. It "
            "will follow the shape of these rates, relative to the largest. Pass a number as lr= "
            "to have them taken literally.",
            stacklevel=2,
        )
    group["absolute_lr"] = absolute
    return rate / peak if absolute else rate, rate / peak
