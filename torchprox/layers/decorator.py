"""What every public solver does before it starts."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

from torchprox.core import torch_private
from torchprox.core.options import check_choice, suggests_keywords
from torchprox.core.result import Result
from torchprox.layers.inference import outside_inference_mode
from torchprox.layers.transforms import constant_under_transforms

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result", bound=Result)


def layer(solver: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorates a public solver: checks its two flags, and sets the modes that it runs in."""
    plain = suggests_keywords(solver)

    @functools.wraps(solver)
    def solve(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        for flag in ("differentiable", "batched"):
            check_choice(flag, kwargs.get(flag, False), (False, True))
        differentiable = bool(kwargs.get("differentiable"))
        with constant_under_transforms(solver.__name__, differentiable=differentiable):
            if differentiable and torch_private.in_forward_mode():
                raise RuntimeError("differentiable=True has no forward mode. Use backward().")
            with outside_inference_mode():
                result = plain(*args, **kwargs)
        given: Any = kwargs.get("callback")
        for callback in given if isinstance(given, (list, tuple)) else [given]:
            if hasattr(type(callback), "_log_result"):  # a `TensorBoardLogger`
                options = (solver.__kwdefaults__ or {}) | kwargs
                cast(Any, callback)._log_result(solver.__name__, options, result)
        return result

    return solve
