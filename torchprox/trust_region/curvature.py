"""Where Hessian products come from: double backward where it is right, else finite differences."""

import contextlib
import enum
import math

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchprox.core.graph import NoSecondDerivative
from torchprox.core.oracle import AutogradOracle, Product, Sample

_DIFFERENCE_ERROR = 30  # roots of the machine epsilon, in a product by finite differences
_LEAST_MISMATCH = 1e-3  # a smaller error in autograd's products would not harm the steps
_SECOND_LENGTH = -3.0  # the second difference goes the other way, this many times shorter
_AGREEMENT = 0.2  # two differences agree if they are this much nearer each other than autograd
_LEAST_NORM = 1e-30  # keeps a zero direction from giving NaN


class Source(enum.Enum):
    UNDECIDED = "undecided"
    AUTOGRAD = "autograd"
    MATH_ATTENTION = "autograd with math attention"
    DIFFERENCES = "finite-difference"


def first_source(curvature: str) -> Source:
    """Where to begin, given the option `curvature`."""
    return Source.UNDECIDED if curvature in ("auto", "autograd") else Source.DIFFERENCES


def sample_at(oracle: AutogradOracle, x: Tensor, source: Source) -> tuple[Sample, Product]:
    if source is Source.DIFFERENCES:
        sample = oracle.evaluate(x)
        return sample, difference_product(oracle, x, sample.gradient)
    with _attention(source):
        return oracle.expand(x)


def _attention(source: Source) -> contextlib.AbstractContextManager:
    # The fused attention kernels have no double backward.
    math_only = source is Source.MATH_ATTENTION
    return sdpa_kernel(SDPBackend.MATH) if math_only else contextlib.nullcontext()


def difference_product(
    oracle: AutogradOracle, x: Tensor, gradient: Tensor, shortening: float = 1.0
) -> Product:
    """One call of the function per product, and without bounds no read by the host."""
    return differences(oracle, lambda point: oracle.attempt(point)[1], x, gradient, shortening)


def differences(
    oracle: AutogradOracle, function: Product, x: Tensor, image: Tensor, shortening: float = 1.0
) -> Product:
    """The derivative of a `function` whose value at `x` is `image`, by one-sided differences."""
    space, box = oracle.space, oracle.box

    def product(direction: Tensor) -> Tensor:
        size, length = space.total(torch.stack([x.dot(x), direction.dot(direction)])).sqrt()
        step = math.sqrt(oracle.eps) / shortening * (1 + size) / length.clamp_min(_LEAST_NORM)
        ahead = torch.addcmul(x, direction, step)
        if box is None or not space.any(outside := (ahead < box[0]) | (ahead > box[1])):
            return (function(ahead) - image) / step
        behind = torch.addcmul(x, direction * outside, -step).clamp_(*box)
        return (function(torch.where(outside, x, ahead)) - function(behind)) / step

    return product


def finite_product(oracle: AutogradOracle, x: Tensor, gradient: Tensor) -> Product:
    product = difference_product(oracle, x, gradient)
    return lambda direction: product(direction).nan_to_num(0.0, 0.0, 0.0)


def checked_hessian(
    oracle: AutogradOracle, x: Tensor, gradient: Tensor, autograd: Product | None
) -> tuple[Product, float]:
    """Hessian products that are finite, by `autograd` if it can, and their relative error."""
    noise = math.sqrt(oracle.eps)
    with contextlib.suppress(NoSecondDerivative):
        if autograd is not None and oracle.space.is_finite(autograd(oracle.space.random(0))):
            return autograd, noise
    return finite_product(oracle, x, gradient), _DIFFERENCE_ERROR * noise


def choose_source(
    oracle: AutogradOracle, x: Tensor, *, fall_back: bool
) -> tuple[Source, Sample, Product]:
    """Try double backward at `x`, and check it if there is something to fall back on."""
    direction = oracle.space.random(0)
    for source in (Source.AUTOGRAD, Source.MATH_ATTENTION):
        try:
            with _attention(source):
                sample, product = oracle.expand(x, inspect=True)
            if not sample.finite:
                return Source.UNDECIDED, sample, product
            image = product(direction)
        except NoSecondDerivative as error:
            if source is Source.AUTOGRAD and "attention" in str(error).lower():
                continue
            if fall_back:
                break
            raise NoSecondDerivative(
                f"{error}\nUse curvature='auto' or curvature='finite-difference'."
            ) from error
        if not (fall_back and _contradicted(oracle, x, sample, direction, image)):
            return source, sample, product
        break
    return Source.DIFFERENCES, *sample_at(oracle, x, Source.DIFFERENCES)


def _contradicted(
    oracle: AutogradOracle, x: Tensor, sample: Sample, direction: Tensor, image: Tensor
) -> bool:
    """Whether two differences agree with each other and not with `image`.

    One alone would not do: across the kinks of a ReLU network it is the difference that is wrong.
    """
    space = oracle.space
    first = difference_product(oracle, x, sample.gradient)(direction)
    mismatch = space.norm(first - image)
    allowed = max(_LEAST_MISMATCH, _DIFFERENCE_ERROR * math.sqrt(oracle.eps))
    if not mismatch > allowed * space.norm(image):
        return False
    second = difference_product(oracle, x, sample.gradient, shortening=_SECOND_LENGTH)(direction)
    return space.norm(first - second) < _AGREEMENT * mismatch and space.norm(first) > 0
