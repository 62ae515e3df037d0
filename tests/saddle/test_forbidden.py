"""Costs that mean "forbidden", terms that cancel, and solutions beside a kink."""

import math
import warnings

import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.tally import succeeded, successes
from torchprox import Status, solve_saddle
from torchprox.prox import Box, Simplex

F64, SIDE = torch.float64, 8
EYE = torch.eye(SIDE, dtype=F64)
MARGINS = torch.cat([EYE.repeat_interleave(SIDE, 0), EYE.repeat(SIDE, 1)], 1)
ONES = torch.ones(2 * SIDE, dtype=F64)


def assignment(seed, price, share=0.5):
    """Costs, of which some are `price`, and the least total."""
    torch.manual_seed(seed)
    costs, forbidden = torch.rand(SIDE, SIDE, dtype=F64), torch.rand(SIDE, SIDE) < share
    forbidden[range(SIDE), torch.randperm(SIDE)] = False
    best = scipy.optimize.linear_sum_assignment(costs.masked_fill(forbidden, math.inf))
    return costs.masked_fill(forbidden, price), costs[best].sum().item()


def assign(costs, start, **options):
    A, ones = MARGINS.to(start), ONES.to(start).expand(*start.shape[:-2], -1)
    return solve_saddle(costs, A, ones, start, 0 * ones, primal_prox=Box(0), **options)


WAYS = {
    "auto": lambda costs, zeros: assign(costs, zeros),
    "primal-dual": lambda costs, zeros: assign(costs, zeros, method="primal-dual"),
    "batched": lambda costs, zeros: assign(costs[None], zeros[None], batched=True),
    "simplex": lambda costs, zeros: solve_saddle(
        *(costs, MARGINS[:, SIDE:].to(costs), ONES[SIDE:], zeros, zeros[0]),
        primal_prox=Simplex(dim=1),
    ),
}


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([1e9, 1e16, 1e20, math.inf]), st.floats(0.2, 0.8))
def test_forbidden_pairs_are_left_out(way, dtype, seed, price, share):
    costs, best = assignment(seed, price, share)
    result = WAYS[way](costs.to(dtype), torch.zeros_like(costs, dtype=dtype))
    assert result.success
    assert float(result.fun) == pytest.approx(best, rel=2e-3)
    assert not result.x.reshape(costs.shape)[costs == price].any()


@successes(2)
def test_huge_costs_within_a_function_get_no_false_success():
    for price in (1e6, 1e10, 1e16, 1e20):
        costs, best = assignment(0, price)
        result = assign(lambda w, c=costs: (w * c).sum(), 0 * costs, max_iter=50)
        assert not succeeded(result) or (result.x * costs).sum() == pytest.approx(best, rel=1e-4)


def test_a_huge_cost_is_paid_if_it_must_be_and_an_infinite_one_is_infeasible():
    costs, zeros = torch.rand(SIDE, SIDE, dtype=F64), torch.zeros(SIDE, SIDE, dtype=F64)
    costs[0] = 1e16
    result = assign(costs, zeros)
    assert result.success
    assert result.fun == pytest.approx(1e16, rel=1e-5)
    costs[0] = math.inf
    assert assign(costs, zeros).status is Status.INFEASIBLE


def test_a_large_cost_does_not_hold_an_entry_that_is_worth_it():
    costs, A = torch.tensor([1, 1e7], dtype=F64), torch.tensor([[1e-9], [1]], dtype=F64)
    result = solve_saddle(costs, A, ONES[:1], 0 * costs, 0 * ONES[:1], primal_prox=Box(0))
    assert result.success
    assert result.x.tolist() == pytest.approx([0, 1], abs=1e-5)


def test_an_infinite_cost_needs_a_bound_at_zero():
    costs = torch.tensor([1, math.inf])
    with pytest.raises(ValueError, match="infinite cost in f"):
        solve_saddle(costs, EYE[:2, :1], None, torch.zeros(2), torch.zeros(1), primal_prox=Box(1))


def test_the_value_has_the_plan_as_its_gradient():
    costs = assignment(0, math.inf)[0].requires_grad_()
    result = assign(costs, torch.zeros_like(costs), differentiable=True)
    result.fun.backward()
    torch.testing.assert_close(costs.grad, result.x.detach())


@successes(7)
def test_multipliers_that_cancel_in_single_precision_get_no_false_success():
    A, b, c = torch.randn(6, 3), torch.randn(3), torch.randn(6)
    answer = c - A @ torch.linalg.solve(A.T @ A, A.T @ c - b)
    for method in ("auto", "baxg", "primal-dual"):
        for size in (1e2, 1e5, 1e6, 1e7, 1e10):
            start = size * torch.tensor([1.0, 1, 1, -1, -1, -1])
            result = solve_saddle(
                *(lambda w: (w - c).square().sum() / 2, A.repeat(1, 2), b.repeat(2), 0 * c, start),
                method=method,
                max_iter=60,
            )
            assert not succeeded(result) or (result.x - answer).abs().max() < 2e-3


def test_a_gradient_near_a_kink_is_right_or_warned_of():
    root, G = torch.randn(10, 10), torch.randn(10, 6)
    P = root @ root.T / 10 + 0.3 * torch.eye(10)
    answers, multipliers, weights = torch.randn(300, 10), torch.rand(300, 6), torch.randn(10)

    def gradients(margin, dtype):  # the first constraint holds, with a multiplier of `margin`
        duals = torch.cat([torch.full((300, 1), margin), 0.5 + multipliers[:, 1:]], 1)
        q = -(answers @ P + duals @ G.T).to(dtype).requires_grad_()
        result = solve_saddle(
            lambda w: ((w @ P.to(w) / 2 + q) * w).sum(1),
            *(G.to(q), (answers @ G).to(q), 0 * answers.to(q), 0 * duals.to(q)),
            dual_prox=Box(0),
            batched=True,
            differentiable=True,
        )
        return torch.autograd.grad((result.x * weights).sum(), q)[0].float()

    with pytest.warns(RuntimeWarning, match="within its own error of a kink"):
        gradients(3e-5, torch.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        single, double = (gradients(0.1, dtype) for dtype in (torch.float32, F64))
    torch.testing.assert_close(single, double, rtol=0, atol=1e-3)
