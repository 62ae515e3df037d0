"""The bilinear methods as a solver and as an optimizer."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.batch import drive_batch
from torchprox.core.closure_optimizer import ClosureOptimizer
from torchprox.core.closure_oracle import ClosureOracle
from torchprox.core.driver import Callbacks, Run, drive
from torchprox.core.implicit import Conditions, attach, layer
from torchprox.core.optimizer import Group
from torchprox.core.options import check_choice, parse
from torchprox.core.result import Result
from torchprox.core.space import Space
from torchprox.saddle.automatic import gradient_method, solver_method
from torchprox.saddle.base import SaddleMethod
from torchprox.saddle.batched import BatchedSaddle
from torchprox.saddle.conditions import SaddleFunction
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import PotentialOracle, Problem


@layer
def solve_saddle(
    f: Any,
    A: Any,
    h: Any,
    w0: Any,
    v0: Any,
    *,
    primal_prox: Any = None,
    dual_prox: Any = None,
    method: str = "auto",
    differentiable: bool = False,
    batched: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Solve min over w, max over v, of `f(w) + <w, A v> - h(v)`, for convex, smooth f and h.

    The result has w as `x`, v as `dual`, and the relative KKT residual as `residual`.

    Args:
        f: A function of w, a tensor c for the linear `<c, w>`, or None. `h` is the same for v.
        A: A dense or sparse matrix of torch, NumPy or scipy, or a `LinearOperator`, of shape
            (w's size, v's size).
        w0: The start for w. `v0` is that for v, so it also serves for starting multipliers.
        primal_prox: A constraint or a nonsmooth term on w, as a map `p(x, step)`.
        dual_prox: The same for v.
        method: "auto", "interior-point", "baxg" or "primal-dual"; or, for comparison,
            "baxg-classic", "extragradient" or "mirror-prox".
        differentiable: Let `x`, `dual` and `fun` carry gradients to f, A, h and the maps.
        batched: The first dimension of the starts counts independent problems, and f and h return a
            value for each. A is shared, or has that dimension too.
        max_evals: The most calls of the pair f and h.
        **options: `inner` and `lipschitz`. The other arguments are as for `minimize`.

    Example:
        The shortest w with `w.sum() = 1`:

        >>> import torch, torchprox
        >>> A, w0, v0 = torch.ones(4, 1), torch.zeros(4), torch.zeros(1)
        >>> result = torchprox.solve_saddle(lambda w: w @ w / 2, A, torch.sum, w0, v0)
        >>> result.success, result.x.round(decimals=2)
        (True, tensor([0.2500, 0.2500, 0.2500, 0.2500]))
    """
    run = Run(max_iter, max_evals, callback, progress, max_time)
    parsed = parse(SaddleOptions, {"tol": tol, "method": method, **options})
    if batched:
        function = SaddleFunction(f, A, h, (w0, v0), (primal_prox, dual_prox), batched=True)
        solver = BatchedSaddle(function, run.meter(), parsed)
        result = drive_batch(solver, run)
        return attach(result, solver.conditions(function)) if differentiable else result
    spaces, space = (Space.of(w0, "w0"), Space.of(v0, "v0")), Space.of((w0, v0))
    problem = Problem(PotentialOracle(f, h, space, run.meter()), spaces, A, primal_prox, dual_prox)
    result = drive(solver_method(problem, parsed), space.gather(), run, default_max_iter=10000)
    if not differentiable:
        return result
    function = SaddleFunction(f, A, h, (w0, v0), (primal_prox, dual_prox), batched=False)
    return attach(result, Conditions(function.players, function))


def _groups(params: Any, *, dual: bool) -> list[Group]:
    items: list[Any] = [params] if isinstance(params, Tensor) else list(params)
    groups = items if items and isinstance(items[0], dict) else [{"params": items}]
    return [{**group, "dual": dual} for group in groups]


class BAXG(ClosureOptimizer):
    """The bilinear accelerated extragradient method, for `f(w) + <w, A v> - h(v)`.

    It takes accelerated gradient steps on f and h, and treats the coupling implicitly. The closure
    evaluates `f(w) + h(v)`, a sum, and calls `backward()`.

    Args:
        primal_params: The tensors of w, such as a model's parameters, flattened in this order.
        dual_params: The tensors of v.
        A: A dense or sparse tensor, or a `LinearOperator`, of shape (w's size, v's size).
        dual_prox: A constraint or a nonsmooth term on v, as a map `p(x, step)`.
        process_group: The ranks over which the closure's value is averaged; False for none.
        **options: `tol`, `inner`, `lipschitz` and `method`, as for `solve_saddle`.

    Example:
        >>> import torch, torchprox
        >>> w, v = torch.zeros(4, requires_grad=True), torch.zeros(1, requires_grad=True)
        >>> optimizer = torchprox.BAXG([w], [v], torch.ones(4, 1))
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     value = w @ w / 2 + v.sum()
        ...     value.backward()
        ...     return value
        >>> for _ in range(30):
        ...     _ = optimizer.step(closure)
        >>> optimizer.converged, round(w.sum().item(), 3)
        (True, 1.0)
    """

    _NAME = "BAXG"
    _OPTIONS = SaddleOptions

    def __init__(
        self,
        primal_params: ParamsT,
        dual_params: ParamsT,
        A: Any,
        *,
        dual_prox: Any = None,
        process_group: Any = None,
        **options: Any,
    ) -> None:
        groups = _groups(primal_params, dual=False) + _groups(dual_params, dual=True)
        super().__init__(
            groups, {"method": "baxg", **options}, process_group, A=A, dual_prox=dual_prox
        )

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_choice("dual", group.get("dual", False), (False, True))
        if group["method"] == "interior-point":
            raise ValueError("method='interior-point' is for solve_saddle, not for an optimizer.")

    def _bind(self, options: Any, oracle: ClosureOracle, groups: list[Group]) -> SaddleMethod[Any]:
        roles = [bool(g.get("dual")) for g in groups for p in g["params"] if p.requires_grad]
        count, tensors = roles.count(False), oracle.space.tensors
        if roles != sorted(roles) or not 0 < count < len(roles):
            raise ValueError(
                "BAXG needs trainable primal parameters, then trainable dual ones, as A was built "
                "for. To add parameters, make a new optimizer with a new A."
            )
        spaces = Space(tensors[:count]), Space(tensors[count:])
        return gradient_method(
            Problem(oracle, spaces, self._problem["A"], None, self._problem["dual_prox"]), options
        )
