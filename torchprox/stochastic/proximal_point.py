"""`StochasticProximalPoint`: a few inner steps of each player, and then part of the way back."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.optimizer import Group
from torchprox.core.options import check_number, suggests_keywords
from torchprox.core.torch_private import eager
from torchprox.stochastic.family import MinibatchOptimizer
from torchprox.stochastic.pieces import pieces_of
from torchprox.stochastic.rule import Rule, weight_squares
from torchprox.stochastic.schedule import Reading
from torchprox.stochastic.stacks import Stack, broadcast, scalars
from torchprox.stochastic.state import RuleKeys, finite_part
from torchprox.stochastic.step_size import Sizes

_STEP = 0.3
_INNER_STEPS = 5
_RELAXATION = 0.5
_HALF_LIFE = 1e9
_OWN = 0.0
_WARM = 1


class InnerStep(Rule):
    """Each player's step is in proportion to its first weights, and falls with its age."""

    def __init__(self, stacks: list[Stack], reading: Reading) -> None:
        for ascends in (False, True):
            own = [stack for stack in stacks if stack.group["maximize"] == ascends]
            if any(1 in stack.steps or "base_step" not in stack.views for stack in own):
                self._size_up(own)
        self.size = self.step_sizes(stacks[0])[0]

    def step_sizes(self, stack: Stack) -> Tensor:
        decay = stack.by_age(lambda step: min(1, step / _WARM) * (1 + step / _HALF_LIFE) ** -0.5)
        return stack.scalars("base_step", changes=False) * decay

    @staticmethod
    def _size_up(stacks: list[Stack]) -> None:
        if not any(1 in stack.steps for stack in stacks):
            return
        squares = weight_squares(stacks)
        runs = tuple((run.spec.matrices, 1.0, run.length) for stack in stacks for run in stack.runs)
        sizes, known = Sizes(runs, squares), scalars(stacks, "base_step", squares)
        size = sizes.geometric_mean(sizes.weights) ** (1 - _OWN) * sizes.weights**_OWN
        broadcast(stacks, base_step=torch.where(known > 0, known, _STEP * size))
        for stack in stacks:
            stack.release()


class StochasticProximalPoint(MinibatchOptimizer):
    """DOC"""

    _NAME = "StochasticProximalPoint"
    _RULE_KEYS = RuleKeys(("base_step",), "slow")
    _UNSAVED = frozenset({"prox"})
    _PER_GROUP = frozenset(
        {
            "lr",
            "betas",
            "eps",
            "weight_decay",
            "metric",
            "max_factor",
            "full_precision",
            "maximize",
            "prox",
        }
    )

    @suggests_keywords
    def __init__(
        self,
        groups: ParamsT,
        *,
        betas: tuple[float, float] = (0.3, 0.99),
        eps: float | None = None,
        weight_decay: float = 0.0,
        metric: str = "kronecker",
        max_factor: int | None = None,
        full_precision: bool = False,
        process_group: Any = None,
        replicas: Any = None,
    ) -> None:
        defaults = {name: value for name, value in locals().items() if name in self._PER_GROUP}
        defaults |= {"lr": 1.0, "maximize": False, "prox": None}
        super().__init__(groups, defaults, process_group, replicas)

    def _rate_keys(self, group: Group) -> Group:
        return super()._rate_keys(group) | {"inner_steps": 0}

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_number("inner_steps", group.get("inner_steps"), at_least=0, integer=True)

    @eager
    def step(
        self, closure: Callable[[], Any] | None = None, *, loss: Tensor | float | None = None
    ) -> Any:
        """Move the parameters that have gradients, and return the loss if there is one.

        Args:
            closure: Called once, to compute the gradients; it may return the loss.
            loss: A loss to report in `stats`.
        """
        loss = self._call(closure, loss)
        moved = {id(stack.group): stack.group for stack in self._move(loss, InnerStep)}
        for group in moved.values():
            group["inner_steps"] += 1
        # The slower player closes a round. A graph that it still needed has been used by then.
        counts: dict[bool, int] = {}
        for group in self.param_groups:
            if group["params"]:
                counts[group["maximize"]] = max(
                    group["inner_steps"], counts.get(group["maximize"], 0)
                )
        if moved and min(counts.values()) >= _INNER_STEPS:
            self._relax()
        return loss

    @torch.inference_mode(False)
    @torch.no_grad()
    def _relax(self) -> None:
        """All players go back part of the way to where the round began."""
        for group in self.param_groups:
            for stack in self._plans[id(group)].all_stacks if group["inner_steps"] else ():
                for piece in pieces_of(stack):
                    slow, weights = piece.entry("slow"), piece.exact_weights()
                    piece.set_weights(
                        weights.add_(finite_part(slow - weights), alpha=1 - _RELAXATION)
                    )
                    slow.copy_(finite_part(weights))
                stack.release()
            group["inner_steps"] = 0
