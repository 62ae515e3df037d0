"""Gradients through a solution, by the implicit function theorem.

Every family's optimality conditions have the form `z = prox(z - t F(z))`, for a field F and any
step t > 0. With D and J for the Jacobians of the map and of F, a change of the problem moves z by

    (I - D + t D J) dz = dprox - t D dF.

So the backward pass solves one system with that matrix's transpose, and autograd does the rest on
the graph of a single evaluation at the solution (Blondel et al., "Efficient and modular implicit
differentiation", 2022). The objective needs no solve, by the envelope theorem.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from torchprox.core import torch_private
from torchprox.core.graph import NoSecondDerivative, nodes, reaches
from torchprox.core.oracle import Product
from torchprox.core.precision import full_precision, with_callers_autocast
from torchprox.core.result import Result, Status
from torchprox.core.rounding import SUM_EPSILONS, default_tol
from torchprox.layers.players import Players
from torchprox.layers.semismooth import newton_matrix
from torchprox.numerics.gmres import gmres
from torchprox.numerics.jacobian import jacobians, pull_back
from torchprox.numerics.linear import DenseSystems
from torchprox.numerics.stacks import probe_like

_Result = TypeVar("_Result", bound=Result)

_ALWAYS_DENSE = 200  # variables up to which a matrix costs less than GMRES
_MAX_DENSE = 4096  # and up to which it is formed when GMRES fails
_MAX_PRODUCTS = 6000  # GMRES's budget beyond that, so that a singular system ends in a warning
_REFINEMENTS = 3  # each gains the digits that the solver's regularised factorisation has
_KINK_FRACTION = 0.5  # of a secant, that autograd's curvature may leave unexplained
_ERROR_GROWTH = 10  # the point's error over that of one proximal gradient step
_JUMP = 0.1  # of a map's derivative, which is at most 1
_FAR = 100  # probe lengths; a smooth minimum this far away is not where the solver stopped


@dataclasses.dataclass(frozen=True)
class Conditions:
    """What a family says about its solution. The functions take each player's point.

    Attributes:
        function: The objective or saddle function, without the maps' part, as one value for each
            problem. F is its gradient, negated for a maximising player.
        is_field: Whether `function` returns F itself, as rows.
        may_kink: Whether the method can succeed where `function` has no gradient.
        jacobian: Makes J from what the solver has computed already.
        inverse: Roughly solves with the transpose of J, on the entries that no bound holds.
    """

    players: Players
    function: Callable[..., Tensor]
    is_field: bool = False
    may_kink: bool = False
    jacobian: Callable[[], Tensor] | None = None
    inverse: Product | None = None

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The value and F at the leaf `z`, with their graph."""
        with torch.enable_grad():
            output = self.function(*self.players.to_user(z))
            if not self.is_field:
                gradient = pull_back(output, z, torch.ones_like(output), graph=True)
                return output, gradient * self.players.signs
            return 0 * output.sum(1), output  # |F| stays 0 whatever moves


def attach(result: _Result, conditions: Conditions) -> _Result:
    """`result`, with `x`, `dual` and `fun` joined to whatever the problem was made from."""
    players = conditions.players
    answers = zip(players.sides, (result.x, result.dual))
    z = torch.cat([side.rows.from_user(answer, "x") for side, answer in answers], 1)
    fun = torch.as_tensor(result.fun, dtype=z.dtype, device=z.device)
    result = dataclasses.replace(result, fun=fun)
    if not torch.is_grad_enabled():
        return result
    function = with_callers_autocast(conditions.function, z.device)
    with full_precision(z.device), torch.enable_grad():
        system = _Linearisation(dataclasses.replace(conditions, function=function), z, result)
        if next(system.parameters(system.value, system.field, system.image), None) is None:
            return result
        moving = _Solution.apply(system, z, system.field, system.image)
        # Where `fun` leaves out a map's function it is not what was minimised, and moves with z.
        point = system.image if all(side.valued for side in players.sides) else moving
        held = players.penalty(point) + vecdot(system.slope * players.signs, point)
        fun = _Objective.apply(system, fun, system.value + held)
        return dataclasses.replace(
            result, fun=fun, **dict(zip(("x", "dual"), players.to_user(moving)))
        )


class _Linearisation:
    """The graph of the conditions at a solution, and the reasons not to trust it.

    Attributes:
        solved: A column that says which problems get a gradient.
        value: The function's value, and `field` F, with their graph. `slope` is F without it.
        image: `prox(z - t F)`, whose graph leads to the maps' parameters and not through F.
    """

    def __init__(self, conditions: Conditions, z: Tensor, result: Result) -> None:
        self._conditions, self._players = conditions, conditions.players
        self._batched = self._players.sides[0].rows.batched
        statuses: Any = result.status if self._batched else [result.status]
        self._failures = [status for status in statuses if status is not Status.CONVERGED]
        self._message = result.message
        self._dense: DenseSystems | None = None
        self.solved = torch.ones_like(z[:, :1], dtype=torch.bool)
        if self._batched and self._failures:
            self.solved = torch.as_tensor(result.success).unsqueeze(1)
            z = torch.where(self.solved, z, z[self.solved.byte().argmax(0)])  # inside the domain
        self._z = z.detach().requires_grad_()
        self.value, self.field = conditions.evaluate(self._z)
        if self._failures and not (self.value.sum() + self.field.sum()).isfinite():
            with torch.autograd.graph.saved_tensors_hooks(_made_finite, lambda saved: saved):
                self.value, self.field = conditions.evaluate(self._z)
        if conditions.is_field and not reaches(self.field, self._z):
            raise ValueError(
                "With differentiable=True, an operator must be torch code that autograd can "
                "follow. If it calls autograd itself, pass create_graph=True there."
            )
        self.slope = torch.where(self.solved, self.field.detach(), 0)
        self._step = self._choose_step()
        self._shifted = (z - self._step * self.slope).requires_grad_()
        self.image = self._players.prox(self._shifted, self._step)
        kinked = (conditions.may_kink or self._is_opaque()) and self._at_kink()
        self._around = self._values_around() if kinked else []

    def _choose_step(self) -> Tensor:
        """Any step is right at an exact solution. This one does not magnify the solver's error."""
        z, probe = self._z.detach(), probe_like(self._z)
        if self._players.free:
            return torch.ones_like(z[:, :1])
        stiffness = (vector_norm(self.slope, dim=1) / vector_norm(z, dim=1)).nan_to_num(0.0, 0.0)
        with contextlib.suppress(NoSecondDerivative):  # `fun` has a gradient all the same
            image = pull_back(self.field, self._z, probe)
            stiffness = stiffness.fmax(vector_norm(image, dim=1) / vector_norm(probe, dim=1))
        return torch.where(self.solved, stiffness.reciprocal().nan_to_num(1.0, 1.0)[:, None], 1)

    def _is_opaque(self) -> bool:
        """Whether z passes through a custom function, whose backward may leave no graph."""
        custom = torch.autograd.function.BackwardCFunction
        return any(isinstance(own, custom) and reaches(own, self._z) for own in nodes(self.value))

    def _perturbation(self) -> Tensor:
        """A move beyond the solver's error, in the units of each variable."""
        z = self._z.detach()
        sizes = z.abs() + (z - self._players.start).abs()
        signs = probe_like(z).sign() * (1 + probe_like(z, 1).sigmoid())
        return default_tol(self._players.eps) ** 0.5 * torch.where(sizes > 0, sizes, 1) * signs

    def _evaluate_near(self, perturbation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A feasible point near the solution, with its value and its field."""
        with torch.no_grad():
            move = self._players.prox(self._shifted + perturbation, self._step) - self.image
            point = self._players.nearest(self._z + move)
        return point, *self._conditions.evaluate(point.detach().requires_grad_())

    def _at_kink(self) -> bool:
        """Whether F jumps at the solution, or does not vanish there."""
        ends, _, fields = zip(
            *(self._evaluate_near(sign * self._perturbation()) for sign in (1, -1))
        )
        move, change = ends[0] - ends[1], fields[0] - fields[1]
        try:
            expected = pull_back(self.field, self._z, move)
        except NoSecondDerivative:
            return True
        left = (self._z - self.image) / self._step
        jump, whole, left, rounding = (
            (own.detach() * move).abs().sum()
            for own in (
                change - expected,
                change,
                left,
                SUM_EPSILONS * self._players.eps * self.slope,
            )
        )
        return bool((jump > _KINK_FRACTION * whole + rounding) | (left > _FAR * whole + rounding))

    def _values_around(self) -> list[tuple[Tensor, Tensor]]:
        """The value at one perturbation and at two, in four directions."""
        perturbation = self._perturbation()
        moves = perturbation, -perturbation, perturbation.abs(), -perturbation.abs()
        return [(self._evaluate_near(move)[1], self._evaluate_near(2 * move)[1]) for move in moves]

    def parameters(self, *outputs: Tensor) -> Iterator[Tensor]:
        """The user's tensors that a backward pass from `outputs` would give a gradient."""
        leaves = (node.variable for node in nodes(*outputs) if hasattr(node, "variable"))
        return (leaf for leaf in leaves if leaf is not self._z and leaf is not self._shifted)

    def check(self) -> None:
        """What any backward pass must refuse, or warn of."""
        if torch.is_grad_enabled():
            raise RuntimeError(
                "differentiable=True gives first derivatives only, so create_graph=True is refused."
            )
        if self._failures and self._batched:
            names = ", ".join(sorted({status.name for status in self._failures}))
            _warn(
                f"{len(self._failures)} of {len(self.solved)} problems did not converge ({names}), "
                "and get a zero gradient. See result.success and result.status."
            )
        elif self._failures == [Status.PRECISION_LIMIT]:
            _warn(f"The solve did not converge, so its gradient may be inexact. {self._message}")
        elif self._failures:
            raise RuntimeError(
                f"The solve did not converge ({self._failures[0].name}), so it has no gradient. "
                f"{self._message}"
            )

    def check_envelope(self) -> None:
        """At a kink the envelope theorem holds for parameters whose own gradient does not jump."""
        if not (leaves := list(self.parameters(self.value)) if self._around else []):
            return

        def gradients(value: Tensor) -> tuple[Tensor, ...]:
            return torch.autograd.grad(value, leaves, retain_graph=True, materialize_grads=True)

        centre, rounding = gradients(self.value), self._players.eps**0.5
        for pair in self._around:
            for here, near, far in zip(centre, *map(gradients, pair)):
                jump, drift = (2 * near - far - here).norm(), (far - near).norm()
                if jump > drift + rounding * here.norm():
                    _warn(
                        f"x is at a kink of fun, and a parameter of shape {tuple(here.shape)} "
                        "moves that kink, so its gradient from result.fun is that of one side "
                        "only. Write the nonsmooth term as a prox or as constraints."
                    )
                    return

    def backward(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """From the gradient by z, those by `field` and by `image`."""
        if self._around:
            raise RuntimeError(
                "x is at a kink of fun, or fun has no second derivative there, so x has no "
                "gradient; only result.fun has. Write the nonsmooth term as a prox or as "
                "constraints."
            )
        for node in nodes(self.field):
            if "WeightNorm" in node.name() and reaches(node, self._z):
                raise NoSecondDerivative("The fused weight_norm has a wrong second derivative.")
        self._check_face()
        weights = self._solve(torch.where(self.solved, gradient, 0))
        through = pull_back(self.image, self._shifted, weights)
        return torch.where(self.solved, -self._step * through, 0), weights

    def _check_face(self) -> None:
        """Warn if the solver's error could change which entries the maps hold."""
        players, z = self._players, self._z.detach()
        if players.free:
            return
        error, size = (own.abs().amax(1, keepdim=True) for own in (z - self.image.detach(), z))
        probe = probe_like(z).sign()
        move = _ERROR_GROWTH * probe * (error - players.eps * size).clamp_min(0)
        with torch.enable_grad():
            ends = [(self._shifted.detach() + own).requires_grad_() for own in (move, -move)]
            slopes = [pull_back(players.prox(end, self._step), end, probe) for end in ends]
        jumps = (slopes[0] - slopes[1]).abs().amax(1, keepdim=True) > _JUMP
        if count := int((jumps & self.solved).sum()):
            among = f" in {count} of {len(z)} problems" if self._batched else ""
            _warn(
                f"The solution is within its own error of a kink{among}, where a bound or a "
                "penalty just begins to hold. The gradient may be that of the other side. Use "
                "float64, or lower tol."
            )

    def _solve(self, side: Tensor) -> Tensor:
        eps, size = self._players.eps, side.shape[1]
        inverse = self._conditions.inverse
        if inverse is not None and (refined := self._refine(inverse, side)) is not None:
            return refined
        if not self._batched and size > _ALWAYS_DENSE and self._dense is None:
            steps = size if size <= _MAX_DENSE else _MAX_PRODUCTS
            solution, error = gmres(self._transposed, side[0], default_tol(eps), steps)
            if error <= eps**0.5 or size > _MAX_DENSE:
                if not error <= eps**0.5:
                    _warn(
                        "The optimality conditions are singular or ill-conditioned: their linear "
                        f"solve stopped at a relative residual of {error:.1e}, so the gradient is "
                        "inexact. Add a small quadratic penalty."
                    )
                return solution[None]
        return self._solve_dense(side)

    def _refine(self, inverse: Product, side: Tensor) -> Tensor | None:
        """Iterative refinement against the true J; None unless every problem's converges."""
        free = self._players.derivative(self.image, self._shifted)
        solution, rest = torch.zeros_like(side), side
        for _ in range(_REFINEMENTS):
            solution = solution + free * inverse(free * rest)
            rest = side - pull_back(self.field, self._z, solution)
        small = vector_norm(free * rest, dim=1) <= self._players.eps**0.75 * vector_norm(
            side, dim=1
        )
        if not (small | ~self.solved[:, 0]).all():
            return None
        return torch.where(self.solved, solution / self._step + (1 - free) * rest, 0)

    def _transposed(self, vector: Tensor) -> Tensor:
        through = pull_back(self.image, self._shifted, vector[None])
        return ((vector - through) + self._step * pull_back(self.field, self._z, through))[0]

    def _solve_dense(self, side: Tensor) -> Tensor:
        if self._dense is None:
            known = self._conditions.jacobian
            jacobian = known() if known else jacobians(self.field, self._z)
            derivative = self._players.derivative(self.image, self._shifted)
            matrices = newton_matrix(derivative, jacobian, self._step)
            self._dense = DenseSystems(matrices, self._players.eps)
        dense, solved = self._dense, self.solved[:, 0]
        flags = torch.stack([dense.singular & solved, ~dense.finite & solved])
        singular, broken = flags.sum(1).tolist()
        among = f" in {{}} of {len(solved)} problems" if self._batched else ""
        if singular:
            _warn(
                f"The optimality conditions are singular{among.format(singular)}: the solution or "
                "its multipliers are not unique, so the gradient is a least-squares one, and may "
                "be wrong. Add a small quadratic penalty, or drop redundant constraints."
            )
        if broken:
            _warn(
                f"The second derivatives at the solution are not finite{among.format(broken)}, so "
                "the gradient through it is set to zero."
            )
        solution = dense.solve_transposed(side, any_singular=bool(singular))
        return torch.where((solved & dense.finite).unsqueeze(1), solution, 0)


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, system: _Linearisation, z: Tensor, *_: Tensor) -> Tensor:
        ctx.system = system
        return z.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        ctx.system.check()
        if torch_private.is_vectorised(gradient):
            raise RuntimeError(
                "differentiable=True cannot vectorise its backward pass. Leave out vectorize=True "
                "or is_grads_batched=True; the passes share one factorisation."
            )
        with full_precision(gradient.device):
            return None, None, *ctx.system.backward(gradient)


class _Objective(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, system: _Linearisation, fun: Tensor, _: Tensor) -> Tensor:
        ctx.system = system
        return fun.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        ctx.system.check()
        ctx.system.check_envelope()
        return None, None, torch.where(ctx.system.solved[:, 0], gradient, 0)


def _made_finite(saved: Tensor) -> Tensor:
    """A failed problem's zero gradient, times its NaN, would spoil the parameters it shares."""
    if saved.layout is not torch.strided or not saved.is_floating_point():
        return saved.detach()
    large = torch.finfo(saved.dtype).max ** 0.25
    return saved.detach().nan_to_num(1.0, large, -large)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
