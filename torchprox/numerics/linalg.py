"""torch's factorisations, on the CPU where a device has no kernel for them, as MPS may not."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.torch_private import pytree


def _on_any_device(name: str, module: Any = torch.linalg) -> Callable[..., Any]:
    def run(first: Tensor, *args: Any, **kwargs: Any) -> Any:
        kernel = getattr(module, name)
        try:
            return kernel(first, *args, **kwargs)
        except NotImplementedError:
            if first.is_cpu:
                raise
        kwargs.pop("out", None)
        found = kernel(*pytree.tree_map_only(Tensor, Tensor.cpu, (first, *args)), **kwargs)
        return pytree.tree_map_only(Tensor, lambda tensor: tensor.to(first.device), found)

    return run


cholesky = _on_any_device("cholesky")
cholesky_ex = _on_any_device("cholesky_ex")
cholesky_solve = _on_any_device("cholesky_solve", torch)
inv = _on_any_device("inv")
lu_factor_ex = _on_any_device("lu_factor_ex")
lu_solve = _on_any_device("lu_solve")
pinv = _on_any_device("pinv")
qr = _on_any_device("qr")
solve_ex = _on_any_device("solve_ex")
solve_triangular = _on_any_device("solve_triangular")
svd = _on_any_device("svd")
svdvals = _on_any_device("svdvals")
