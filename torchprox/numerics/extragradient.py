"""The extragradient step and its backtracking, for games and for bilinear saddle problems.

Korpelevich, "The extragradient method for finding saddle points and other problems" (1976).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.method import S
from torchprox.core.result import Status

_MAX_ATTEMPTS = 60  # 60 halvings take a step below the precision of float64


def extragradient_step(
    x: Tensor,
    direction: Tensor,
    step_size: Tensor | float,
    operator: Callable[[Tensor], Tensor | None],
    prox: Callable[[Tensor, Any], Tensor] = lambda point, step_size: point,
) -> tuple[Tensor, Tensor] | None:
    """Look ahead along `direction`, which is F(x), then step from `x` with the F found there::

        ahead = prox(x - step_size F(x))
        point = prox(x - step_size F(ahead))

    `operator` is F. It may return None to reject a step as too long. `step_size` is a number, or
    has one entry per variable. Returns `(ahead, point)`, or None if the step was rejected.
    """

    def step_along(vector: Tensor) -> Tensor:
        if isinstance(step_size, Tensor):
            return prox(torch.addcmul(x, vector, step_size, value=-1), step_size)
        return prox(torch.add(x, vector, alpha=-step_size), step_size)

    ahead = step_along(direction)
    direction_ahead = operator(ahead)
    return None if direction_ahead is None else (ahead, step_along(direction_ahead))


def backtrack(state: S, attempt: Callable[[S], bool]) -> None:
    """Call `attempt` until it takes a step. Each time that it fails, it must shorten the step."""
    if not any(attempt(state) for _ in range(_MAX_ATTEMPTS)):
        state.status = Status.STALLED
