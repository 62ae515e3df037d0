"""The bilinear methods as a solver and as an optimizer."""

import functools
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.driver import Callbacks, Run
from torchprox.core.method import Method
from torchprox.core.options import accept, check_choice, select, suggests_keywords, warn_ineffective
from torchprox.core.result import Dual, Point, Result
from torchprox.core.space import Space
from torchprox.core.torch_private import pytree
from torchprox.layers.decorator import layer
from torchprox.optim.checkpoint import rename_entries
from torchprox.optim.closure_optimizer import ClosureOptimizer
from torchprox.optim.closure_oracle import ClosureOracle
from torchprox.optim.optimizer import Group
from torchprox.saddle.complex import has_complex, solve_in_parts
from torchprox.saddle.migration import from_format_1
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.rescaling import optimizer_method
from torchprox.saddle.solve import solve_real

_SMALL_COUPLING = 2**22  # entries of A; with more, solving for it at every step can cost too much


@layer
def solve_saddle(
    f: Any,
    A: Any,
    h: Any,
    w0: Point,
    v0: Dual,
    *,
    primal_prox: Any = None,
    dual_prox: Any = None,
    method: str = "auto",
    inner: str = "auto",
    lipschitz: float | None = None,
    differentiable: bool = False,
    batched: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
) -> Result[Point, Dual]:
    """Solve a bilinear saddle problem, such as a linear or quadratic program or a matrix game.

    For convex, smooth f and h, and the functions r and s behind the two proximal maps, it solves::

        min over w, max over v, of  f(w) + r(w) + <w, A v> - h(v) - s(v)

    No step size, Lipschitz constant or scaling is needed. The methods are those of Pougkakiotis and
    Gondzio (https://arxiv.org/abs/1904.10369), of Song et al. (https://arxiv.org/abs/2003.11758)
    and of Lu and Yang (https://arxiv.org/abs/2407.16144).

    Args:
        f: A function of w, a tensor c for the linear `<c, w>`, or None for zero. An infinite
            cost forbids its entry, if a `Box` or a `Simplex` can hold that at 0.
        A: A dense or sparse matrix of torch, NumPy or scipy, or a `LinearOperator`. It has a row
            for each entry of w, and a column for each entry of v. Or a function, as in `BAXG`.
        h: A function of v, a tensor or None, like `f`.
        w0: The start for w: a tensor, or a dict, list or tuple of tensors. If any are complex,
            an inner product is the real part of the complex one.
        v0: The start for v. For a program, these are the starting multipliers.
        primal_prox: A constraint or a nonsmooth term on w, as a map `p(x, step)`.
        dual_prox: The same for v.
        method: "auto" chooses among "interior-point", "baxg" and "primal-dual". "baxg-classic",
            "extragradient" and "mirror-prox" are published methods, for comparison.
        inner: How BAXG solves its subproblem. "eigen", "lanczos" and "cg" need a free v, "newton"
            needs a `Box`, and "pagd" takes any map. That is the paper's Algorithm 2.
            "auto" chooses among them.
        lipschitz: A Lipschitz constant of the gradients of f and h, which is otherwise estimated.
            "baxg" only starts from it.
        differentiable: Let `x`, `dual` and `fun` carry gradients to f, A, h and the maps.
        batched: The first dimension of the starts counts independent problems, and f and h return a
            value for each. A is shared, or has that dimension too. A batch chooses its own method.
        tol: The relative error at which the optimality test holds. The default is 1e-6, or 1.2e-4
            in float32.
        max_iter: The most iterations. The default is 10,000, or 500 for a batch.
        max_evals: The most calls of the pair f and h.
        max_time: The most seconds.
        callback: A function, or a list of them, that gets each iteration's record. It stops the run
            by returning True.
        progress: Whether to show a progress bar.

    Returns:
        A `Result` with w as `x`, v as `dual`, the saddle function as `fun`, and the relative error
        of the optimality conditions as `residual`. `info["method"]` names the method that ran. If
        one problem is infeasible or unbounded, `info["ray"]` holds the proof.

    Example:
        The shortest w with `w.sum() = 1`:

        >>> import torch, torchprox
        >>> A, w0, v0 = torch.ones(4, 1), torch.zeros(4), torch.zeros(1)
        >>> result = torchprox.solve_saddle(lambda w: w @ w / 2, A, torch.sum, w0, v0)
        >>> result.success, result.x.round(decimals=2)
        (True, tensor([0.2500, 0.2500, 0.2500, 0.2500]))
    """
    options = accept(SaddleOptions, select(SaddleOptions, locals()))
    run = Run(max_iter, max_evals, callback, progress, max_time)
    for name in ("method", "inner", "lipschitz") * batched:
        if getattr(options, name) != getattr(SaddleOptions, name):
            warn_ineffective(name, "with batched=True, which chooses its own method")
    solve = functools.partial(
        solve_real, options=options, batched=batched, differentiable=differentiable
    )
    arguments = f, A, h, (w0, v0), [primal_prox, dual_prox], run
    return solve_in_parts(solve, *arguments, batched) if has_complex(w0, v0) else solve(*arguments)


def _groups(params: Any, *, dual: bool) -> list[Group]:
    items: list[Any] = [params] if isinstance(params, Tensor) else list(params)
    groups = items if items and isinstance(items[0], dict) else [{"params": items}]
    return [{**group, "params": _listed(group["params"]), "dual": dual} for group in groups]


def _listed(params: Any) -> Any:
    return (
        [params] if isinstance(params, Tensor) else params if isinstance(params, set) else [*params]
    )


def _size(groups: list[Group]) -> int:
    """Of the trainable tensors, which may come with their names."""
    tensors = pytree.tree_leaves([group["params"] for group in groups])
    return sum(tensor.numel() for tensor in tensors if getattr(tensor, "requires_grad", False))


class BAXG(ClosureOptimizer):
    """The bilinear accelerated extragradient method, as an optimizer of a model's parameters.

    For convex, smooth f and h, and the function s behind `dual_prox`, it solves::

        min over w, max over v, of  f(w) + <w, A v> - h(v) - s(v)

    It takes accelerated gradient steps on f and h, and solves for the coupling exactly or nearly so
    (Song et al., https://arxiv.org/abs/2003.11758). The closure evaluates `f(w) + h(v)`, a sum,
    calls `backward()`, and returns that value. `step(closure)` does one iteration, and returns the
    value from before it.

    Args:
        primal_params: The tensors of w, such as a model's parameters, flattened in this order.
        dual_params: The tensors of v.
        A: A dense or sparse matrix, or a `LinearOperator`. It has a row for each entry of w, and a
            column for each entry of v. Or a linear torch function from v's tensors to tensors
            shaped like w's, or else from w's to v's; autograd gives the other direction.
        dual_prox: A constraint or a nonsmooth term on v, as a map `p(x, step)`.
        method: A method of `solve_saddle` except "interior-point". None is "baxg", or "auto" if A
            has over four million entries, counting its zeros.
        inner: How the subproblem is solved: "auto", "eigen", "lanczos", "cg", "newton" or "pagd".
        lipschitz: A Lipschitz constant of the gradients of f and h, which is otherwise estimated.
        tol: The relative error at which `converged` becomes True. The default is 1e-6, or 1.2e-4 in
            float32.
        process_group: The ranks over which the closure's value is averaged; False for none.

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

    _SIBLING = "StochasticProximalPoint"
    _NAME = "BAXG"
    _OPTIONS = SaddleOptions
    _FORMAT_VERSION = 3
    _MAY_LACK = "scale", "coupling_share"

    @suggests_keywords
    def __init__(
        self,
        primal_params: ParamsT,
        dual_params: ParamsT,
        A: Any,
        *,
        dual_prox: Any = None,
        method: str | None = None,
        inner: str = "auto",
        lipschitz: float | None = None,
        tol: float | None = None,
        process_group: Any = None,
    ) -> None:
        primal, dual = _groups(primal_params, dual=False), _groups(dual_params, dual=True)
        if method is None:
            method = "baxg" if _size(primal) * _size(dual) <= _SMALL_COUPLING else "auto"
        options, groups = select(SaddleOptions, locals()), primal + dual
        super().__init__(groups, options, process_group, A=A, dual_prox=dual_prox)

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        if version == 1:
            from_format_1(saved)
        if groups[0].get("method") in ("auto", "primal-dual"):
            rename_entries(saved, {}, dropped=("previous",))

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_choice("dual", group.get("dual", False), (False, True))
        if group["method"] == "interior-point":
            raise ValueError("method='interior-point' is for solve_saddle, not for an optimizer.")

    def _bind(self, options: Any, oracle: ClosureOracle, groups: list[Group]) -> Method[Any]:
        roles = [bool(g.get("dual")) for g in groups for p in g["params"] if p.requires_grad]
        count, tensors = roles.count(False), oracle.space.tensors
        if roles != sorted(roles) or not 0 < count < len(roles):
            raise ValueError(
                "BAXG needs trainable primal parameters, then trainable dual ones, as A was built "
                "for. To add parameters, make a new optimizer with a new A."
            )
        spaces = Space(tensors[:count]), Space(tensors[count:])
        return optimizer_method(
            Problem(oracle, spaces, self._problem["A"], None, self._problem["dual_prox"]), options
        )
