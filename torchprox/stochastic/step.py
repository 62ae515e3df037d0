"""One step over all parameters: find each stack's direction, move, and review the step size."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.devices import constant, like
from torchprox.core.distributed import Ranks
from torchprox.core.optimizer import Group, LazyRecord
from torchprox.stochastic import proximal, schedule, step_size
from torchprox.stochastic.floor import floor_share
from torchprox.stochastic.review import Review
from torchprox.stochastic.stacks import Stack, hand_out, oldest, whole_sums
from torchprox.stochastic.state import COMMON
from torchprox.stochastic.update import direction

# With eps=None, denominators stay above this share of the typical gradient entry. Rounding noise
# lies below it, and scaling the loss changes nothing.
_RELATIVE_FLOOR = 1e-5
_TINY = 1e-30

Direction = tuple[Tensor, Tensor | None]
"""A stack's direction, and under a proximal map the metric that it is in."""


class Step:
    """Lasts for one call.

    It uses the step size of the last review, so that a stack is finished while it is in the cache.

    Attributes:
        finite: On an accelerator, whether the batch is finite. There a bad batch counts as a zero
            gradient and a zero step, since asking would make the host wait.
    """

    def __init__(
        self, groups: list[Group], stacks: list[Stack], replicas: tuple[Ranks, ...]
    ) -> None:
        self.groups, self.stacks, self.replicas = groups, stacks, replicas
        self.oldest = oldest(stacks)
        self.common = {key: self.oldest.states[0][key] for key in COMMON}
        self.finite: Tensor | None = None
        self.rates: dict[int, float] = {}

    def run(self, loss: Tensor | None) -> LazyRecord:
        square, leader = self._gradient_square(), self.oldest.states[0]
        record: dict[str, Any] = {"gradient_norm": square.sqrt(), "step_size": 0.0}
        if loss is not None:
            record["loss"] = loss = loss.to(square, copy=True)  # the caller may reuse it
        witness = square if loss is None else square + loss
        if not (witness.is_cpu and math.isfinite(witness)):
            self.finite = witness.isfinite()
            self.common["skipped"] = self.common["skipped"] + ~self.finite
        if self.finite is None or not witness.is_cpu:
            record |= self._advance(square, loss)
            torch._foreach_add_([s["step"] for stack in self.stacks for s in stack.states], 1)
        newcomers = any(stack.step == 1 for stack in self.stacks)
        for key, value in self.common.items():
            if newcomers or value is not leader[key]:
                hand_out(self.stacks, key, value)
        return {**record, "skipped": self.common["skipped"]}

    def _gradient_square(self) -> Tensor:
        gradients = [gradient for stack in self.stacks for gradient in stack.gradients]
        wide = any(stack.form.dtype is torch.float64 for stack in self.stacks)
        norms = torch._foreach_norm(gradients, 2, torch.float64 if wide else torch.float32)
        together = torch.stack([like(norm, self.common["skipped"]) for norm in norms])
        return whole_sums(self.stacks, [together.square_()]).sum()

    def _advance(self, square: Tensor, loss: Tensor | None) -> dict[str, Any]:
        fade = self._read_schedules()
        automatic = [stack for stack in self.stacks if stack.group["automatic"]]
        review = Review(automatic) if automatic else None
        self.step_size = review.step_size if review else square.new_zeros(())
        share = gate = None if self.finite is None else self.finite.to(square.dtype)
        tiny = constant(_TINY, square.dtype, square.device)
        entries = max(1, sum(stack.form.size * len(stack.states) for stack in self.stacks))
        square = square if gate is None else square.nan_to_num(0.0, 0.0)
        floor = torch.add(tiny, square, alpha=_RELATIVE_FLOOR**2 / entries)

        self.brake = self._brake(floor)

        # Lazy, so that each stack moves at once, unless the lower bound needs all directions first.
        directions: Iterable[Direction] = (
            self._direction(stack, floor if stack.group["eps"] is None else tiny, review)
            for stack in self.stacks
        )
        if loss is not None and self.oldest.group["lower_bound"] is not None:
            directions = list(directions)
            share = self._floor_share([u for u, _ in directions], loss, gate)
        # Inference mode spares each of a step's many small kernels some bookkeeping.
        plain = all(stack.form.plain and stack.group["prox"] is None for stack in self.stacks)
        with torch.inference_mode(plain), torch.no_grad():
            for stack, (u, metric) in zip(self.stacks, directions):
                self._move(stack, u, metric, share)

        first = self.stacks[0].group
        size: Any = self.rates[id(first)] * (1.0 if share is None else share)
        if review is None:
            return {"step_size": size}
        if first["automatic"]:
            size = self.step_size * self.brake * size
        return {"step_size": size, **vars(review.conclude(fade, gate))}

    def _read_schedules(self) -> float:
        """Note each group's rate or multiplier, and return the decay of the least decayed."""
        readings = [schedule.rate(group, self.oldest.step) for group in self.groups]
        self.rates = {id(group): rate for group, (rate, _) in zip(self.groups, readings)}
        return max(fade for _, fade in readings)

    def _brake(self, square: Tensor) -> Tensor:
        beta2, step = self.oldest.group["betas"][1], self.oldest.step
        rate = (1 - beta2) / (1 - beta2**step)
        usual = self.common["gradient_avg_sq"] = self.common["gradient_avg_sq"].lerp(square, rate)
        return step_size.brake(square, usual)

    def _direction(self, stack: Stack, floor: Tensor, review: Review | None) -> Direction:
        group, gradient, moments = stack.group, stack.gradient(), stack.moments(self.replicas)
        if self.finite is not None:
            gradient = torch.where(self.finite.to(gradient.device), gradient, 0.0)
        if group["maximize"]:
            gradient = -gradient
        review = review if review and review.interval and group["automatic"] else None
        earlier_mean = moments.exp_avg.clone() if review else moments.exp_avg
        betas, eps, metric = group["betas"], group["eps"] or 0.0, None
        u = direction(gradient, moments, betas, eps, like(floor, gradient))
        if group["prox"] is not None:
            metric, u = proximal.metric_and_direction(group["prox"], moments, u, betas[1], eps)
        if review:
            review.measure(stack, gradient, earlier_mean, u, metric)
        stack.give_back()
        return u, metric

    def _move(self, stack: Stack, u: Tensor, metric: Tensor | None, share: Tensor | None) -> None:
        group, rate = stack.group, self.rates[id(stack.group)]
        steps = stack.step_sizes(self.step_size) if group["automatic"] else None
        if decay := group["weight_decay"]:
            if steps is None:
                u.add_(stack.weights(), alpha=decay)
            else:
                u.addcmul_(stack.weights(), step_size.decay_share(steps), value=decay)
        if steps is not None:
            steps = steps * like(self.brake, u)
        if share is not None:
            steps = like(share, u) if steps is None else steps * like(share, u)
        if metric is None:
            stack.move(u, steps, rate)
        else:
            length = u.new_full((), rate) if steps is None else steps * rate
            point = stack.exact_weights().addcmul_(u, length, value=-1)
            stack.place(stack.apply_prox(point, length / metric))

    def _floor_share(self, directions: list[Tensor], loss: Tensor, gate: Tensor | None) -> Tensor:
        falls = []
        for stack, u in zip(self.stacks, directions):
            group = stack.group
            scaled = u * stack.step_sizes(self.step_size) if group["automatic"] else u
            rate = self.rates[id(group)] / (1 - group["betas"][0] ** stack.step)
            falls.append(rate * stack.dots(stack.borrow("exp_avg", changes=False), scaled))
        decrease, group = like(whole_sums(self.stacks, falls).sum(), loss), self.oldest.group
        excess = (-loss if group["maximize"] else loss) - group["lower_bound"]
        return floor_share(self.common, excess, decrease, group["betas"][0], gate)
