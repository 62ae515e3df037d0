"""A bilinear saddle problem over flat vectors x = (w, v).

`Bilinear` is what one problem and a batch have in common. The optimality test, the certificates and
the checks of structure are written against it. `Problem` is one problem.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core.graph import gradient_of
from torchprox.core.oracle import AutogradOracle, Meter, as_loss
from torchprox.core.precision import with_callers_autocast
from torchprox.core.rows import Rows
from torchprox.core.space import Box as Bounds
from torchprox.core.space import Space
from torchprox.core.torch_private import pytree
from torchprox.numerics.adjoints import with_quick_adjoints
from torchprox.numerics.lanczos import probe_spectrum
from torchprox.saddle.operator import Coupling, make_coupling
from torchprox.saddle.side import Side, term_of

TINY_STEP = 1e-30  # with this step, a proximal map only moves a point into its domain
_NORM_MARGIN = 1.02  # Lanczos approaches |A| from below, and a step size needs an upper bound


class Bilinear(abc.ABC):
    """One problem or a batch. In a batch, every vector has a leading dimension for the problems."""

    A: Coupling
    primal: Side
    dual: Side

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.primal, self.dual

    @property
    @abc.abstractmethod
    def eps(self) -> float:
        """The relative precision of f and h."""

    @abc.abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of f + h, for one call. It is NaN outside their domain."""

    @abc.abstractmethod
    def random(self, seed: int) -> Tensor:
        """A normal vector that depends on the seed alone."""

    @property
    def boxed(self) -> bool:
        return all(side.boxed for side in self.sides)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split_with_sizes(self.A.shape, -1)

    def skew(self, x: Tensor) -> Tensor:
        """The coupling's part of the optimality conditions: the paper's Q x = (A v, -A'w)."""
        w, v = self.split(x)
        skew = torch.cat([self.A.times(v), self.A.adjoint(w)], -1)
        self.split(skew)[1].neg_()
        return skew

    def nearest(self, x: Tensor) -> Tensor:
        """The nearest point that the maps allow."""
        return self.prox(x, TINY_STEP)

    def prox(self, x: Tensor, step: float) -> Tensor:
        if all(side.free for side in self.sides):
            return x
        return torch.cat([side.prox(own, step) for side, own in zip(self.sides, self.split(x))], -1)

    def box(self, like: Tensor) -> Bounds:
        """Both sides' bounds, infinite where a side has no box, in the shape of `like`."""
        far = self.split(torch.full_like(like, math.inf))
        lower, upper = zip(*(side.box or (-own, own) for side, own in zip(self.sides, far)))
        return torch.cat(lower, -1), torch.cat(upper, -1)


def check_term(term: Any, name: str) -> None:
    if not (term is None or callable(term) or isinstance(term, (Tensor, np.ndarray))):
        raise TypeError(f"{name} must be a function, a tensor or None; got {type(term).__name__}.")


def no_graph_error(name: str) -> ValueError:
    return ValueError(
        f"{name} changes with its argument, but not through autograd. Compute it without "
        "detach(), item(), numpy() or no_grad()."
    )


class PotentialOracle(AutogradOracle):
    """The value of f - h, with the gradient of f + h, which the BAXG paper calls the potential.

    Attributes:
        linear: Whether f and h were both given as tensors or None, so that autograd is not needed.
        constants: For each function that has shown no graph so far, its value.
    """

    def __init__(self, f: Any, h: Any, space: Space, meter: Meter) -> None:
        super().__init__(space, meter)
        self._terms = [self._prepare(f, "f"), self._prepare(h, "h")]
        self._leaves_of_w = len(pytree.tree_leaves(space.nest(space.tensors)[0]))
        self.constants: dict[int, float | None] = {
            index: None for index, term in enumerate(self._terms) if callable(term)
        }
        self.linear = not self.constants
        if self.linear:
            sides = (Space(pytree.tree_leaves(start)) for start in space.nest(space.tensors))
            w, v = (
                side.from_user(0.0 if term is None else term, name, broadcast=True).to(space.dtype)
                for side, term, name in zip(sides, self._terms, "fh")
            )
            self._costs, self._signed_costs = torch.cat([w, v]), torch.cat([w, -v])

    def _prepare(self, term: Any, name: str) -> Any:
        check_term(term, name)
        if isinstance(term, np.ndarray):
            return torch.from_numpy(np.array(term)).to(self.space.dtype).to(self.space.device)
        if not callable(term):
            return term
        return with_quick_adjoints(with_callers_autocast(term, self.space.device))

    def call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.linear:
            self.meter.charge()
            return self._signed_costs.dot(x), self._costs
        value, gradients, _ = self._differentiate(x, graph=False)
        return value, self.space.flatten(gradients)

    def call_with_graph(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor | None], list[Tensor]]:
        return self._differentiate(x, graph=True)

    def _differentiate(
        self, x: Tensor, *, graph: bool
    ) -> tuple[Tensor, Sequence[Tensor | None], list[Tensor]]:
        self.meter.charge()
        leaves = [leaf.requires_grad_() for leaf in self.space.unflatten(x)]
        with torch.enable_grad():
            f, h = map(_term_value, self._terms, self.space.nest(leaves))
            values = [as_loss(value, self.space.device) for value in (f, h)]
            total = f if self._terms[1] is None else f + h
        self.meter.note(total)
        gradients: Sequence[Tensor | None] = [None] * len(leaves)
        if getattr(total, "requires_grad", False):
            gradients = gradient_of(total, leaves, graph=graph)
        self._check_constants(values, gradients)
        return self.scalar(total) - 2 * values[1], gradients, leaves

    def _check_constants(self, values: list[Tensor], gradients: Sequence[Tensor | None]) -> None:
        """A function that has never had a gradient is only right if its value never changes."""
        by_side = gradients[: self._leaves_of_w], gradients[self._leaves_of_w :]
        for index, earlier in list(self.constants.items()):
            if any(gradient is not None for gradient in by_side[index]):
                del self.constants[index]
            elif math.isfinite(value := values[index].item()):
                if earlier is not None and value != earlier:
                    raise no_graph_error("fh"[index])
                self.constants[index] = value


def _term_value(term: Any, point: Any) -> Any:
    if isinstance(term, Tensor):
        return (term * point).sum()
    return 0.0 if term is None else term(point)


class Problem(Bilinear):
    """One problem.

    Attributes:
        scale: The user's point is `scale` times the one that the methods see.
        potential: The oracle of f and h; None for an optimizer's closure, which gives only f + h.
        linear: Whether f and h are known to be linear.
    """

    def __init__(
        self,
        oracle: AutogradOracle,
        spaces: tuple[Space, Space],
        A: Any,
        primal_prox: Any,
        dual_prox: Any,
    ) -> None:
        space = oracle.space
        if space.sharded or any(tensor.is_complex() for tensor in space.tensors):
            raise ValueError("BAXG takes neither complex nor sharded variables.")
        self.oracle, self.space = oracle, space
        maps = {"primal_prox": primal_prox, "dual_prox": dual_prox}
        self.primal, self.dual = (
            Side(term_of(Rows(own, batched=False), maps[name], name), space.dtype)
            for own, name in zip(spaces, maps)
        )
        self.A = make_coupling(A, spaces, space, oracle.meter)
        self.scale: Tensor | float = 1.0
        self.potential = oracle if isinstance(oracle, PotentialOracle) else None
        self.linear = self.potential is not None and self.potential.linear

    @property
    def eps(self) -> float:
        return self.oracle.eps

    @property
    def is_program(self) -> bool:
        """Whether it has a matrix and nothing but bounds."""
        return self.A.matrix is not None and self.boxed

    def gradient(self, x: Tensor) -> Tensor:
        value, gradient = self.oracle.attempt(x)
        return gradient + 0 * value

    def random(self, seed: int) -> Tensor:
        return self.space.random(seed)

    def to_user(self, x: Tensor) -> tuple[Any, Any]:
        w, v = self.split(x)
        return self.primal.to_user(w), self.dual.to_user(v)

    def squares(self, vector: Tensor) -> list[float]:
        """The squared norms of the two sides."""
        return self.space.dots(*((part, part) for part in self.split(vector)))

    def value(self, x: Tensor, potential: float, skew: Tensor) -> float:
        """The saddle function, from the oracle's value."""
        if self.potential is None:
            return potential
        w, v = self.split(x)
        coupled = self.space.dot(w, skew[: len(w)])
        return potential + coupled + self.primal.penalty(w) - self.dual.penalty(v)

    def estimate_norm(self, steps: int) -> float:
        """Slightly more than |A|, by Lanczos steps on A'A."""
        space, A = self.dual.space, self.A
        start = space.random(0).to(self.space.dtype)
        spectrum = probe_spectrum(
            space, lambda v: A.adjoint(A.times(v)), start, noise=1.0, steps=steps
        )
        return _NORM_MARGIN * math.sqrt(spectrum.norm)
