"""`StochasticProximalPoint`: a few inner steps of each player, and then part of the way back."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.options import suggests_keywords
from torchprox.core.torch_private import eager
from torchprox.stochastic.family import MinibatchOptimizer
from torchprox.stochastic.pieces import pieces_of
from torchprox.stochastic.rule import Rule, weight_squares
from torchprox.stochastic.schedule import Reading
from torchprox.stochastic.stacks import Stack, broadcast, scalars
from torchprox.stochastic.state import RuleKeys, finite_part
from torchprox.stochastic.step_size import Sizes
from torchprox.stochastic.sweep import Batch

_STEP = 0.4  # of a player's first weights; the relaxation makes so long a step safe
_SLOWING = 50  # steps, from which it falls as their root; else a long run never settles
_INNER_STEPS, _RELAXATION = 5, 0.5  # Chavdarova and others' values for GANs
_MAX_FACTOR = 64  # larger factors let one player outrun the other, and cost more than they gain


class InnerStep(Rule):
    """Each player's step is in proportion to its first weights, and falls with its age.

    No loss says whether a player's step is too long, since the other player moves the loss too.
    """

    def __init__(self, stacks: list[Stack], reading: Reading) -> None:
        for ascends in (False, True):
            own = [stack for stack in stacks if stack.group["maximize"] == ascends]
            if any(stack.is_new for stack in own):
                self._size_up(own)
        self._stacks, self.size = stacks, self.step_sizes(stacks[0])[0]

    def step_sizes(self, stack: Stack) -> Tensor:
        slowing = stack.by_age(lambda step: (1 + step / _SLOWING) ** -0.5)
        return stack.scalars("base_step", changes=False) * slowing

    def finish(self, batch: Batch) -> dict[str, Tensor]:
        """Each tensor goes back at its own fifth step, so one that had no gradient never moves."""
        for stack in self._stacks:
            due = stack.by_age(lambda step: float(step % _INNER_STEPS == 0))
            if not isinstance(due, Tensor) and not due:
                continue
            if batch.weight is not None:
                due = due * batch.weight.to(stack.spec.device, stack.spec.dtype)
            for piece in pieces_of(stack):
                slow, weights = piece.entry("slow"), piece.exact_weights()
                back = piece.scale(finite_part(slow - weights), due)
                piece.set_weights(weights.add_(back, alpha=1 - _RELAXATION))
                slow.sub_(back, alpha=_RELAXATION)
            stack.release()
        return {}

    @staticmethod
    def _size_up(stacks: list[Stack]) -> None:
        """Give a step to those of one player's tensors that have none."""
        squares = weight_squares(stacks)
        runs = tuple((run.spec.matrices, 1.0, run.length) for stack in stacks for run in stack.runs)
        sizes, known = Sizes(runs, squares), scalars(stacks, "base_step", squares)
        first = _STEP * sizes.geometric_mean(sizes.weights)
        broadcast(stacks, base_step=torch.where(known > 0, known, first))
        for stack in stacks:
            stack.release()


class StochasticProximalPoint(MinibatchOptimizer):
    """Min-max games on minibatches, such as GANs, with no learning rate.

    Each player takes short steps along `StochasticBundle`'s direction u, with little momentum.
    After every five, it goes halfway back to where it was::

        x -= t u,    and then    x = (x + x_five_steps_ago) / 2

    That is the relaxed proximal point method with a rough inner solve (Pethick, Xie and Cevher,
    2023). It damps the cycles of descent-ascent. `t` is in proportion
    to a player's first weights. These choices are our heuristics, with no convergence theorem.

    `step()` moves the parameters that have gradients. So each player may have its own loss, and the
    players may move together or in turn. `group["lr"]` is a multiplier that starts at 1.0.

    Args:
        groups: Parameter groups. One with `"maximize": True` ascends. One may have a `"prox"`: a
            proximal map `p(x, step)` for each of its tensors, such as a projection.
        betas: The decay rates of the running means of the gradient and of its square.
        eps: Added to the denominator, as in Adam. None scales it with the gradients.
        weight_decay: Decoupled, as in AdamW. The step size counts as at most 0.001 in it.
        metric: "kronecker", or "diagonal" for cheaper steps that make less progress.
        max_factor: The largest order of a Kronecker factor. None is as in `StochasticBundle`.
        full_precision: Rotate in float32 even on an accelerator that is quicker in bfloat16.
        process_group: The ranks over which a given loss is averaged. None is the default group,
            and False turns averaging off.
        replicas: A process group whose ranks hold the same parameters and gradients, as under DDP.

    Example:
        >>> import torch, torchprox
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = torchprox.StochasticProximalPoint(groups)
        >>> for _ in range(500):
        ...     for player in (y, x):
        ...         optimizer.zero_grad()
        ...         (x * y).backward(inputs=[player])
        ...         _ = optimizer.step()
        >>> optimizer.adopt_average(None)
        >>> max(abs(x.item()), abs(y.item())) < 0.05
        True
    """

    _NAME = "StochasticProximalPoint"
    _RULE_KEYS = RuleKeys(("base_step",), "slow")
    _MAX_FACTOR = _MAX_FACTOR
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
        betas: tuple[float, float] = (0.3, 0.999),
        eps: float | None = None,
        weight_decay: float = 0.0,
        metric: str = "kronecker",
        max_factor: int | None = _MAX_FACTOR,
        full_precision: bool = False,
        process_group: Any = None,
        replicas: Any = None,
    ) -> None:
        defaults = {name: value for name, value in locals().items() if name in self._PER_GROUP}
        defaults |= {"lr": 1.0, "maximize": False, "prox": None}
        super().__init__(groups, defaults, process_group, replicas)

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
        self._move(loss, InnerStep)
        return loss
