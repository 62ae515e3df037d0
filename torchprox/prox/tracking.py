"""Tells the proximal maps that a differentiable solve is under way.

A map otherwise works from a detached copy of its parameters. It may sit anywhere within the user's
own functions, so no argument could reach it.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Phase:
    """In a new phase a map reads its parameters again. If `attached`, it keeps their graph."""

    attached: bool


PHASE: ContextVar[Phase | None] = ContextVar("torchprox_phase", default=None)


@contextlib.contextmanager
def tracking(*, attached: bool) -> Iterator[None]:
    token = PHASE.set(Phase(attached))
    try:
        yield
    finally:
        PHASE.reset(token)


def clip(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`clamp`, whose own gradient reaches neither bound where the two are equal."""
    if torch.is_grad_enabled() and (phase := PHASE.get()) is not None and phase.attached:
        return torch.where(x <= lower, lower, torch.where(x >= upper, upper, x))
    return torch.clamp(x, lower, upper)
