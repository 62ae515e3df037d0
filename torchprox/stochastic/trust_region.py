"""`StochasticTrustRegion`: Cauchy steps in the direction's norm, sized by a ratio test."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.devices import like
from torchprox.core.options import suggests_keywords
from torchprox.core.oracle import as_loss
from torchprox.core.precision import with_callers_autocast
from torchprox.core.rounding import SUM_EPSILONS
from torchprox.core.space import real_view
from torchprox.core.torch_private import eager
from torchprox.optim.closure_oracle import ACCUMULATION_REFUSAL, SCALER_REFUSAL, SkippedBackward
from torchprox.optim.replay import Replay
from torchprox.stochastic.adaptation import Adaptation
from torchprox.stochastic.family import MinibatchOptimizer
from torchprox.stochastic.pieces import Piece, add_up
from torchprox.stochastic.schedule import Reading
from torchprox.stochastic.stacks import Stack, sum_over_shards
from torchprox.stochastic.state import VOTE_KEYS, finite_part
from torchprox.stochastic.step_size import Sizes
from torchprox.stochastic.sweep import Batch, Direction

_MOST_GROWTH = 2.0  # of the step at one test; a ratio near 0 or below says only that it is short
_MOST_CUT = 10.0  # a step that is more than this too long is also taken back
_TRUSTED_RATIO = 4.0  # below it one batch's ratio is noisy, and counts by its root
_SEARCH_STEPS = 16  # these first steps are far from the right length, so they change faster


class RatioTest(Adaptation):
    """In place of the votes, `evaluate` gives the batch's loss again, after the move d.

    The ratio `2 (f(x + d) - f(x) - <g, d>) / |<m, d>|` is the curvature along d over the slope, and
    is 1 at the Cauchy point. Both losses and g are one batch's, so their noise cancels.
    """

    def __init__(
        self, evaluate: Callable[[], Tensor], stacks: list[Stack], reading: Reading
    ) -> None:
        super().__init__(stacks, reading)
        self._evaluate = evaluate
        self._moves: list[tuple[Piece, Tensor, Tensor, Tensor | None]] = []
        self._slopes: dict[int, list[Tensor]] = {id(stack): [] for stack in stacks}

    def measure(self, found: Direction, weights: Tensor, lag: Tensor) -> Any:
        back = super().measure(found, weights, lag)
        return back, found.gradient, weights, found.piece.exact_weights()

    def moved(self, piece: Piece, measured: Any, fraction: Tensor | None) -> None:
        """The pull waits until after the test, which it would swamp."""
        back, gradient, before, exact = measured
        move, beta1 = finite_part(piece.weights()).sub_(before), piece.stack.group["betas"][0]
        slopes = piece.dots((gradient, move), (piece.entry("exp_avg", changes=False), move))
        slopes[1] /= piece.stack.by_age(lambda step: 1 - beta1**step)
        self._slopes[piece.key].append(slopes)
        self._moves.append((piece, exact, back, fraction))

    def finish(self, batch: Batch) -> dict[str, Tensor]:
        if not self.interval:
            return super().finish(batch)
        assert batch.loss is not None
        sums = sum_over_shards(self._stacks, [*map(add_up, self._slopes.values())])
        own_slope, mean_slope = like(sums.sum(1), batch.loss)
        rejected = torch.ones((), dtype=torch.bool, device="cpu")
        try:
            change = like(after := self._evaluate(), batch.loss) - batch.loss
            eps = max(torch.finfo(own.dtype).eps for own in (after, change))
            self._hidden = change.abs() + mean_slope.abs() < SUM_EPSILONS * eps * batch.loss.abs()
            ratio = (2 * (change - own_slope) / mean_slope.abs()).nan_to_num(1.0, 1.0, 1.0)
            ratio = torch.where(self._hidden, 1.0, ratio)
            self._ratio = torch.where(change.isfinite(), ratio, 2 * _MOST_CUT)
            rejected = self._ratio > _MOST_CUT
        finally:
            self._settle(rejected)
        return {**super().finish(batch), "ratio": self._ratio}

    def _settle(self, rejected: Tensor) -> None:
        for piece, before, back, fraction in self._moves:
            super().moved(piece, back, fraction)
            if not rejected.is_cpu or rejected:
                piece.set_weights(
                    torch.where(rejected.to(before.device), before, piece.exact_weights())
                )
            piece.stack.release()

    def _verdict(self, sizes: Sizes, age: Tensor) -> tuple[Tensor, Tensor]:
        """The ratio is judged as that of the step before the scheduler's decay."""
        decay = self._reading.decay
        ratio = like(self._ratio, age) / (decay or 1.0)
        power = torch.where((ratio > _TRUSTED_RATIO) | (self._step <= _SEARCH_STEPS), 1.0, 0.5)
        growth = _MOST_GROWTH ** (2 if self._step <= _SEARCH_STEPS else 1)
        factor = ratio.clamp(1 / growth, _MOST_CUT).pow(-power * decay**2)
        own, votes = torch.stack([factor, (1 - ratio).clamp(-1, 1)]), super()._verdict(sizes, age)
        factor, vote = torch.where(self._hidden.to(age.device), torch.stack(votes), own)
        return factor, vote


class StochasticTrustRegion(MinibatchOptimizer):
    """A trust region for minibatches, with no learning rate.

    It moves along `StochasticBundle`'s direction u, and aims at the Cauchy point along it. At each
    of the first steps, and later at every seventh, one more forward pass measures the batch's own
    curvature along the move d::

        d = -t u,    ratio = 2 (f(x + d) - f(x) - <g, d>) / |<m, d>|,    t /= sqrt(ratio)

    A move whose ratio is over 10, or whose loss is not finite, is taken back. The limits on `t` and
    the pull toward the start are `StochasticBundle`'s. These rules are our heuristics, and
    the method has no convergence theorem.

    `group["lr"]` is a multiplier that starts at 1.0. Give it a decay, or else evaluate inside
    `averaged` and end the run with `adopt_average`.

    Args:
        params: Parameters, or parameter groups.
        betas: The decay rates of the running means of the gradient, m, and of its square.
        eps: Added to the denominator, as in Adam. None scales it with the gradients.
        weight_decay: Decoupled, as in AdamW. The step size counts as at most 0.001 in it.
        metric: "kronecker", or "diagonal" for cheaper steps that make less progress.
        max_factor: The largest order of a Kronecker factor. None is as in `StochasticBundle`.
        full_precision: Rotate in float32 even on an accelerator that is quicker in bfloat16.
        process_group: The ranks over which the loss is averaged. None is the default group, and
            False turns averaging off.
        replicas: A process group whose ranks hold the same parameters and gradients, as under DDP.

    Example:
        >>> import torch, torchprox
        >>> _ = torch.manual_seed(0)
        >>> model, x = torch.nn.Linear(4, 1), torch.randn(512, 4)
        >>> optimizer = torchprox.StochasticTrustRegion(model.parameters())
        >>> for batch in x[torch.randint(512, (200, 32))]:
        ...     def closure():
        ...         optimizer.zero_grad()
        ...         loss = (model(batch) - batch.sum(1, keepdim=True)).square().mean()
        ...         loss.backward()
        ...         return loss
        ...     _ = optimizer.step(closure)
        >>> optimizer.adopt_average(model)
        >>> closure().item() < 1e-3
        True
    """

    _NAME = "StochasticTrustRegion"
    _RULE_KEYS = VOTE_KEYS
    _PER_GROUP = frozenset(
        {"lr", "betas", "eps", "weight_decay", "metric", "max_factor", "full_precision"}
    )
    _step_supports_amp_scaling = True  # so that GradScaler announces itself, and can be refused

    @suggests_keywords
    def __init__(
        self,
        params: ParamsT,
        *,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float | None = None,
        weight_decay: float = 0.0,
        metric: str = "kronecker",
        max_factor: int | None = None,
        full_precision: bool = False,
        process_group: Any = None,
        replicas: Any = None,
    ) -> None:
        defaults = {name: value for name, value in locals().items() if name in self._PER_GROUP}
        super().__init__(params, {"lr": 1.0, **defaults}, process_group, replicas)

    def _configure(self, replicas: Any) -> None:
        super()._configure(replicas)
        self._replay: Replay | None = None

    @eager
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Take a step on one batch, and return its loss from before the step.

        Args:
            closure: Zeroes the gradients, computes the batch's loss, calls `backward()` and returns
                the loss. At some steps it is called again, and must then use the same batch.
        """
        if hasattr(self, "found_inf"):
            del self.found_inf, self.grad_scale  # type: ignore[attr-defined]
            raise RuntimeError(SCALER_REFUSAL)
        if closure is None and not any(group["lr"] for group in self.param_groups):
            self._move(None, Adaptation)  # a distributed checkpoint's way to make a state
            return None
        if not callable(closure):
            raise TypeError(
                f"{self._NAME}.step needs a closure that evaluates the loss, as LBFGS does. "
                "Trainers that pass none need StochasticBundle."
            )
        replay = self._replay or Replay([p.device for p in self._parameters()])
        again = functools.partial(
            self._call_again, with_callers_autocast(closure, self._device), replay
        )
        try:
            if self._replay is None:
                self._refuse_accumulation(closure, replay)
                self._replay = replay
            with replay.call():
                loss = self._call(closure, None)
            if loss is None and any(p.grad is not None for p in self._parameters()):
                raise TypeError("The closure must return the loss; it returned None.")
            self._move(loss, functools.partial(RatioTest, again))
        finally:
            replay.end_step()
        return loss

    def _refuse_accumulation(self, closure: Callable[[], Any], replay: Replay) -> None:
        """Before the first step: gradients that are there must not outlast the closure."""

        def has_gradients() -> bool:
            found = any(p.grad is not None and real_view(p.grad).any() for p in self._parameters())
            return bool(self._ranks.max(torch.tensor(float(found))))

        def add_nothing() -> None:
            for p in self._parameters():
                if p.requires_grad and p.grad is None:
                    p.grad = torch.zeros_like(p)

        if has_gradients():
            with torch.enable_grad(), replay.call(), SkippedBackward(add_nothing):
                closure()
            if has_gradients():
                raise RuntimeError(ACCUMULATION_REFUSAL)

    def _call_again(self, closure: Callable[[], Any], replay: Replay) -> Tensor:
        """The loss alone, with the first call's random numbers. Its gradients are kept."""
        parameters = self._parameters()
        gradients = [parameter.grad for parameter in parameters]

        def give(values: Iterable[Tensor | None] = gradients) -> None:
            for parameter, value in zip(parameters, values):
                parameter.grad = value

        torch.clear_autocast_cache()  # it holds casts of the weights from before the step
        try:
            give(itertools.repeat(None))
            with (
                torch.inference_mode(False),
                torch.enable_grad(),
                replay.call(),
                SkippedBackward(give),
            ):
                loss = closure()
        finally:
            give()
        return self._ranks.mean(as_loss(loss, self._device))
