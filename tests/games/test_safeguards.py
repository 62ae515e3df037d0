"""For each safeguard that the benchmark problems do not exercise, a case that fails without it."""

import pytest
import torch

from torchprox import Extragradient, ProximalPoint, find_zero, minimax, prox


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return closure


def test_an_equation_in_small_units_is_solved_too():
    result = find_zero(lambda x: vector(1, 1e-9) * (x - 1), vector(0, 0), max_evals=300)
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-4)


def test_a_start_beside_the_zero_is_certified():
    assert find_zero(lambda x: x**3 + x - 3, torch.tensor([1.2134116])).success


def test_a_weak_resolvent_gets_longer_steps():
    assert find_zero(prox.L1(0.01), vector(30, -10), max_evals=100).success


def test_a_step_does_not_fit_one_batch():
    data, w = torch.randn(512, 30, dtype=torch.float64), vector(*[0] * 30).requires_grad_()
    target, optimizer = data.sum(1) + torch.randn(512), ProximalPoint([w])
    for rows in torch.randint(512, (40, 32)):
        optimizer.step(
            closure_of(optimizer, lambda i=rows: (data[i] @ w - target[i]).square().mean())
        )
    assert (data @ w - target).square().mean() < 3


def test_extragradient_recovers_from_a_secant_across_a_wall():
    start = vector(-600, 0)
    result = minimax(
        lambda x, y: x.exp() - 2 * x - y * y, *start, method="extragradient", max_evals=400
    )
    assert result.success


def test_extragradient_returns_to_its_lr_after_a_non_finite_trial():
    x, factors = vector(1).requires_grad_(), iter([1, torch.nan, *[1] * 20])
    optimizer, sizes = Extragradient([x], lr=0.1), []
    for _ in range(6):
        optimizer.step(closure_of(optimizer, lambda: next(factors) * x @ x))
        sizes.append(optimizer.stats["step_size"])
    assert (sizes[0], sizes[-1]) == (0.025, 0.1)


def test_adams_metric_does_not_follow_a_gradient_that_is_only_rounding():
    x = vector(1, 1).requires_grad_()
    optimizer = Extragradient([x], lr=0.1, metric="adam")
    optimizer.step(closure_of(optimizer, lambda: x[0] ** 2 + 1e-17 * x[1]))
    assert x.tolist() == pytest.approx([0.9, 1], abs=1e-2)
