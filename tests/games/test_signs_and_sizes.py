"""Neither an equation's sign nor its number of unknowns decides whether it is solved."""

import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchprox import Status, find_zero, prox

F64 = torch.float64


def layer(seed, rows, width, dtype, scale=1.0, activation=torch.tanh):
    """A contraction, its input, and its fixed point by plain iteration."""
    torch.manual_seed(seed)
    weight = 0.9 * torch.linalg.qr(torch.randn(width, width, dtype=dtype))[0]
    x, z = scale * torch.randn(rows, width, dtype=dtype), torch.zeros(rows, width, dtype=F64)
    for _ in range(200):
        z = activation(z @ weight.double() + x)
    return lambda z: activation(z @ weight + x), x, z


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_either_sign_takes_the_same_calls(seed):
    f, x, fixed = layer(seed, 4, 16, F64)
    one, other = (find_zero(lambda z, s=s: s * (z - f(z)), 0 * x) for s in (1, -1))
    for result in (one, other):
        assert result.success
        torch.testing.assert_close(result.x, fixed, rtol=0, atol=1e-6)
    assert abs(one.evaluations.values - other.evaluations.values) <= 5


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_each_equation_may_have_its_own_sign(seed):
    f, x, fixed = layer(seed, 1, 8, F64)
    signs = torch.randn(8).sign()
    result = find_zero(lambda z: signs * (z - f(z)), 0 * x)
    assert result.success
    torch.testing.assert_close(result.x, fixed, rtol=0, atol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("equation", "start", "root"),
    [
        (lambda x: x**3 - 2 * x + 2, 0.0, -1.769292),
        (lambda x: x / (1 + x * x), 3.0, 0.0),
        (lambda x: x.tanh() - 0.5, 50.0, 0.549306),
    ],
)
def test_a_slope_that_misleads_at_the_start_does_no_harm(equation, start, root, sign):
    result = find_zero(lambda x: sign * equation(x), torch.tensor(start, dtype=F64))
    assert result.success
    assert result.x.item() == pytest.approx(root, abs=1e-5)


def test_a_falling_equation_goes_with_a_set_and_has_its_gradient():
    total = torch.tensor(1.0, dtype=F64, requires_grad=True)
    operators = [lambda x: total - x, prox.Box(0, 2)]
    result = find_zero(operators, torch.full((1,), 5.0, dtype=F64), differentiable=True)
    result.x.sum().backward()
    assert (result.x.item(), total.grad.item()) == pytest.approx((1, 1))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_equation_without_a_zero_is_unbounded_in_either_sign(sign):
    assert find_zero(lambda x: 0 * x + sign, torch.ones(1, dtype=F64)).status is Status.UNBOUNDED


@pytest.mark.parametrize(("rows", "scale"), [(16, 1), (800, 1), (800, 100), (800, 1e-3)])
def test_a_large_layer_in_single_precision_succeeds_and_has_a_gradient(rows, scale):
    f, x, fixed = layer(0, rows, 128, torch.float32, scale, torch.relu)
    x.requires_grad_()
    result = find_zero(lambda z: f(z) - z, torch.zeros_like(x), differentiable=True)
    assert result.success
    assert (result.x - fixed).norm() < 1e-4 * fixed.norm()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.x.sum().backward()
    assert x.grad.abs().sum() > 0
