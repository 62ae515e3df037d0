"""Collects the evidence for the automatic step, and keeps the result in the parameters' states."""

import torch
from torch import Tensor

from torchprox.core.devices import like
from torchprox.stochastic.stacks import Stack, hand_out, oldest, whole_sums
from torchprox.stochastic.state import SEARCH
from torchprox.stochastic.step_size import Evidence, Scales, Search, anchor_rate, review_interval


class Review:
    """Lasts for one step of the automatic parameters. New ones get their first step size here.

    Attributes:
        interval: The steps that this review stands for; 0 if none is due.
        step_size: This step's, before trust limits and the scheduler's multiplier.
    """

    def __init__(self, stacks: list[Stack]) -> None:
        leader = oldest(stacks)
        self._stacks, self._step = stacks, leader.step
        self._evidence: list[Tensor] = []
        self.search = Search(*(leader.states[0][key] for key in SEARCH))
        interval = review_interval(leader.step)
        self.interval = 0 if leader.step % interval else interval
        if new := [stack for stack in stacks if stack.step == 1]:
            squares = whole_sums(new, [stack.squares(stack.weights()) for stack in new])
            scales = Scales(_shapes(new), like(squares, self.search.distance), None)
            if leader.step == 1:
                self.search = self.search.rescaled(scales, 1)
            self._keep(new, scales)
        self.step_size = self.search.step_size

    def measure(
        self, stack: Stack, gradient: Tensor, mean: Tensor, u: Tensor, metric: Tensor | None
    ) -> None:
        """Look at the weights as they really are, before they move, and advance their anchor."""
        weights, anchor = stack.weights(), stack.borrow("anchor")
        if metric is not None:  # the slope of the function behind the proximal map counts too
            length = stack.step_sizes(self.step_size)
            point, step = weights - length * u, length / metric
            pull = ((point - stack.apply_prox(point, step)) / step).nan_to_num_(0.0, 0.0, 0.0)
            gradient, mean, u = gradient + pull, mean + pull, u + pull / metric
        lag = (anchor - weights).nan_to_num_(0.0, 0.0, 0.0)  # a masked logit's bias is -inf
        anchor.sub_(lag, alpha=anchor_rate(stack.step, self.interval))
        products = stack.dots(gradient, lag), stack.dots(gradient, mean)
        squares = map(stack.squares, (gradient, mean, weights, u))
        self._evidence.append(torch.stack([*products, *squares]))

    def conclude(self, fade: float, gate: Tensor | None) -> Search:
        if self.interval:
            sums = whole_sums(self._stacks, self._evidence)
            evidence = Evidence(*like(sums, self.search.distance))
            scales = Scales(_shapes(self._stacks), *evidence[-2:])
            gate = gate if gate is None else like(gate, self.search.distance)
            self.search = self.search.reviewed(scales, evidence, self._step, fade, gate)
            self._keep(self._stacks, scales)
        return self.search

    def _keep(self, stacks: list[Stack], scales: Scales) -> None:
        for key, values in {**vars(self.search), "trust_limit": scales.trust_limits}.items():
            hand_out(stacks, key, values)


def _shapes(stacks: list[Stack]) -> list[tuple[int, ...]]:
    return [stack.form.matrices for stack in stacks for _ in stack.states]
