"""Evidence on whether a function has kinks: from the operations it uses, and from its gradients."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchprox.core.graph import nodes
from torchprox.core.oracle import FunctionOracle, Meter, Oracle, Sample
from torchprox.core.space import Space
from torchprox.core.torch_private import saved_argument

# Autograd nodes of operations that are not differentiable everywhere.
_KINKED = re.compile(
    "Abs|Amax|Amin|Max|Min|Clamp|Relu|Threshold|Hard|Softshrink|Prelu|Rrelu|Sort|Topk|Median|"
    "Nanmedian|Kthvalue|Cumm|Where|Masked|Reduce|Margin|^Norm|VectorNorm|[CP]?[Dd]ist|Sqrt|"
    "Hypot|Sign|Sgn|Floor|Ceil|Round|Trunc|Remainder|Fmod|Fm[ai][xn]|Svd|Eig"
)
_SHORT = 1e-4  # of a segment; a piece this short rarely holds a kink
_MIDDLE = 0.45  # of a segment; not 0.5, where a symmetric function has its kink
_AGREEMENT = 0.1  # relative; it leaves room for the curvature to vary along the segment


class _BranchWatch(TorchFunctionMode):
    """Notes a comparison, on which Python or a mask may branch with no trace in the graph."""

    seen = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not torch.compiler.is_compiling():
            name = getattr(func, "__name__", "").strip("_")
            compares = name in ("gt", "ge", "lt", "le", "argmax", "argmin", "argsort")
            self.seen |= compares and any(getattr(arg, "requires_grad", False) for arg in args)
        return func(*args, **(kwargs or {}))


def _graph_may_kink(output: Tensor) -> bool:
    """Whether the graph has a kinked or opaque node. A squared abs, relu or norm is smooth."""
    uses = [(parent, _power(node)) for node in nodes(output) for parent, _ in node.next_functions]
    return any(
        node is not None and _kinks(node, power) for node, power in [(output.grad_fn, 1.0), *uses]
    )


def _power(node: Any) -> float:
    return saved_argument(node, "exponent", 1.0).real if node.name() == "PowBackward0" else 1.0


def _kinks(node: Any, power: float) -> bool:
    """For a node whose result is raised to `power`."""
    name = node.name()
    euclidean = name.startswith("LinalgVectorNorm") and saved_argument(node, "ord", 0) == 2
    smoothed = power >= 2 and (euclidean or name.startswith(("Abs", "Relu")))
    opaque = isinstance(node, torch.autograd.function.BackwardCFunction)
    return opaque or 0 < _power(node) < 1 or bool(_KINKED.search(name) and not smoothed)


class InspectedOracle(FunctionOracle):
    """An oracle that can look at how the first call computes its value."""

    def __init__(self, fun: Callable[[Any], Any], space: Space, meter: Meter) -> None:
        super().__init__(fun, space, meter)
        self._first: tuple[Tensor, Sample] | None = None

    def inspect(self, x: Tensor) -> bool:
        """Whether the function may have kinks, as a black box always may.

        This takes one call at `x`. If the next `evaluate` is at `x` too, that one is free.
        """
        with _BranchWatch() as watch:
            output, leaves = self.run(x)
        may_kink = watch.seen or not isinstance(output, Tensor) or _graph_may_kink(output)
        self._first = x, self._read(*self._value_and_gradient(output, leaves))
        return may_kink

    def evaluate(self, x: Tensor) -> Sample:
        first, self._first = self._first, None
        if first is not None and not self.space.any(first[0] != x):
            return first[1]
        return super().evaluate(x)


def is_smooth_between(oracle: Oracle, start: Tensor, first: Sample, end: Tensor) -> bool:
    """Whether the curvature in the middle of a segment explains the gradient's change along it.

    The jumps at kinks add to that change, and not to the curvature. `first` is the sample at
    `start`, and this takes three more calls.
    """
    space = oracle.space
    short = max(_SHORT, oracle.eps**0.25)  # or rounding would swamp the difference in float32
    before, after, last = (
        oracle.evaluate(space.rounded(start.lerp(end, fraction))).gradient
        for fraction in (_MIDDLE, _MIDDLE + short, 1.0)
    )
    change = last - first.gradient
    return space.norm((after - before) / short - change) < _AGREEMENT * space.norm(change)
