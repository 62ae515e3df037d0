"""What `group["lr"]` means when the step size is automatic.

It is a multiplier of the step. But rates that begin far below 1 are in other units, such as Adam's,
and count relative to the largest that any group has had. All groups share that unit, so their
ratios hold; and it only grows along with a rate, so no change of unit makes a step jump.
"""

import warnings
from typing import Any, NamedTuple

from torchprox.optim.optimizer import Group

_FAR_BELOW = 0.05  # of a multiplier; Adam's usual rates lie below it


class Reading(NamedTuple):
    """What the groups' rates ask of one step.

    Attributes:
        rates: Each group's fixed step size or its multiplier, by the group's id.
        decay: The fastest automatic group's rate, over the largest so far.
    """

    rates: dict[int, float]
    decay: float


def new_keys(rate: Any, groups: list[Group], ignores_rates: bool) -> Group:
    """The `lr` and the memory of a group that joins `groups`, and asks for `rate` or None."""
    automatic = [group for group in groups if group["automatic"]]
    peak, absolute = _memory(automatic)
    # Lightning's callbacks add a group at a fraction of a running group's rate.
    fraction = rate is not None and peak > 0 and float(rate) >= _FAR_BELOW * _fastest(automatic)
    return {
        "lr": rate if rate is not None else peak if absolute and peak else 1.0,
        "automatic": rate is None or ignores_rates or fraction,
        "absolute_lr": absolute or ignores_rates,
        "peak_lr": 0.0,
        "last_multiplier": 0.0,
    }


def warn_of_large_rate(group: Group) -> None:
    if not group["automatic"] and float(group["lr"]) >= 1:
        warnings.warn(
            f"lr={float(group['lr']):g} is a literal Adam rate, and a large one. For the automatic "
            "step, whose lr is only a multiplier, give lr=None.",
            stacklevel=2,
        )


def read(groups: list[Group]) -> Reading:
    """Keeps its memory in the groups."""
    automatic = [group for group in groups if group["automatic"]]
    fastest, (peak, absolute) = _fastest(automatic), _memory(automatic)
    peak = max(peak, fastest)
    absolute = absolute or 0 < peak < _FAR_BELOW
    unit = peak if absolute and peak else 1.0

    rates = {id(group): float(group["lr"]) for group in groups}
    for group in automatic:
        rates[id(group)] = multiplier = max(0.0, rates[id(group)]) / unit
        _warn_of_a_stall(group, multiplier)
        group.update(peak_lr=peak, absolute_lr=absolute, last_multiplier=multiplier)
    return Reading(rates, fastest / peak if peak else 0.0)


def _memory(groups: list[Group]) -> tuple[float, bool]:
    """The largest rate so far, and whether the rates are in other units."""
    peak = max((group["peak_lr"] for group in groups), default=0.0)
    return peak, any(group["absolute_lr"] for group in groups)


def _fastest(groups: list[Group]) -> float:
    """At least 0, since a decay may be stepped past its end."""
    return max([0.0, *(float(group["lr"]) for group in groups)])


def _warn_of_a_stall(group: Group, multiplier: float) -> None:
    """Of a switch to Adam's rates in mid-run, by hand or by `SWALR`. No decay falls so steeply."""
    last = group["last_multiplier"]
    fell = last > _FAR_BELOW and 0 < multiplier < _FAR_BELOW**2
    if fell or _FAR_BELOW > multiplier == group.get("swa_lr") != last:
        warnings.warn(
            f"{group['optimizer']} reads lr as a multiplier of its own step, where 1 is the full "
            f"step, and {multiplier:g} will all but stop training. If that is meant as an Adam "
            "rate, pass a number as StochasticBundle's lr=.",
            stacklevel=2,
        )
