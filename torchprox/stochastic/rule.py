"""What sets one minibatch optimizer apart from another: its rule for the size of the step."""

import abc
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchprox.stochastic.pieces import Piece, total
from torchprox.stochastic.schedule import Reading
from torchprox.stochastic.stacks import Stack, sum_over_shards
from torchprox.stochastic.sweep import Batch, Direction


class Rule(abc.ABC):
    """The automatic step during one iteration, over the stacks whose groups have one.

    Attributes:
        size: The first stack's typical step, before the scheduler's multiplier.
        interval: The iterations that this one's measurements stand for; 0 if none are due.
        age: What the average goes by, if that may be less than the count of steps.
    """

    size: Tensor
    interval = 0
    age: Tensor | None = None

    @abc.abstractmethod
    def step_sizes(self, stack: Stack) -> Tensor:
        """Each member's step, before the scheduler's multiplier."""

    def measure(self, found: Direction, weights: Tensor, lag: Tensor) -> Any:  # noqa: B027
        """Look at a piece before it moves, if that is due. `moved` gets what this returns."""

    def moved(self, piece: Piece, measured: Any, fraction: Tensor | None) -> None:  # noqa: B027
        """`fraction` is how much of its step this iteration took, if perhaps not all."""

    def finish(self, batch: Batch) -> dict[str, Tensor]:
        """Prepare the steps to come, and return entries for this one's record."""
        return {}


MakeRule = Callable[[list[Stack], Reading], Rule]


def weight_squares(stacks: list[Stack]) -> Tensor:
    """Each member's squared norm."""

    def squares(piece: Piece) -> Tensor:
        weights = piece.weights()
        return piece.dots((weights, weights))[0]

    return sum_over_shards(stacks, [total(stack, squares) for stack in stacks])
