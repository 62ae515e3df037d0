"""StochasticTrustRegion: its ratio on a known Hessian, and what its second call leaves alone."""

import math

import pytest
import torch
from torch import nn

from tests.support.subjects import assert_identical, regression
from torchprox import StochasticTrustRegion


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def test_the_ratio_is_the_curvature_along_the_move_whatever_the_batchs_noise():
    root = torch.randn(12, 12, dtype=torch.float64)
    hessian, x = root @ root.T, torch.randn(3, 4, dtype=torch.float64, requires_grad=True)
    optimizer = StochasticTrustRegion([x])
    noise, before = 100 * torch.randn(12, dtype=torch.float64), x.detach().flatten().clone()
    optimizer.step(closure_of(optimizer, lambda: (hessian @ x.flatten() / 2 + noise) @ x.flatten()))
    move = x.detach().flatten() - before
    expected = move @ hessian @ move / abs((hessian @ before + noise) @ move)
    assert optimizer.stats["ratio"] == pytest.approx(expected.item(), rel=1e-6)


def test_it_makes_one_backward_pass_a_step_and_few_further_calls():
    model, loss = regression()
    calls, passes = [], []
    model[0].weight.register_hook(passes.append)
    optimizer = StochasticTrustRegion(model.parameters())
    for _ in range(400):
        optimizer.step(closure_of(optimizer, lambda: calls.append(None) or loss()))
    assert len(passes) == 400
    assert 400 < len(calls) < 520
    assert torch.equal(model[0].weight.grad, passes[-1])
    assert loss() < 0.01


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("jump", [math.nan, math.inf, 1e3])
def test_a_move_that_fails_is_taken_back_and_the_next_is_shorter(dtype, jump):
    model, loss = regression(dtype)
    optimizer, jumps = StochasticTrustRegion(model.parameters()), iter([0, jump, 0, 0])
    before = [p.detach().clone() for p in model.parameters()]
    optimizer.step(closure := closure_of(optimizer, lambda: loss() + next(jumps)))
    assert_identical([p.detach() for p in model.parameters()], before)
    first = optimizer.stats["step_size"]
    optimizer.step(closure)
    assert 0 < optimizer.stats["step_size"] < first / 5


@pytest.mark.parametrize("seed", range(3))
def test_it_needs_no_options_for_rounds_of_five_steps(seed):
    torch.manual_seed(seed)
    x = torch.randn(256, 100)
    y = (x @ torch.randn(100, 10)).argmax(1)
    model = nn.Sequential(nn.Linear(100, 32), nn.ReLU(), nn.Linear(32, 10))
    for batches in torch.randint(256, (20, 5, 64)):
        optimizer = StochasticTrustRegion(model.parameters())
        for rows in batches:
            optimizer.step(
                closure_of(optimizer, lambda r=rows: nn.functional.cross_entropy(model(x[r]), y[r]))
            )
    assert nn.functional.cross_entropy(model(x), y) < 1.4  # chance is 2.3


@pytest.mark.parametrize("seed", range(3))
def test_it_needs_no_options_for_distant_weights(seed):
    torch.manual_seed(seed)
    x, truth, model = torch.randn(512, 10), 1000 * torch.randn(1, 10), nn.Linear(10, 1)
    optimizer, steps = StochasticTrustRegion(model.parameters()), 600
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for batch in x[torch.randint(512, (steps, 64))]:
        optimizer.step(
            closure_of(optimizer, lambda b=batch: (model(b) - b @ truth.T).square().mean())
        )
        scheduler.step()
    assert (model.weight - truth).norm() < 0.05 * truth.norm()


def test_it_trains_under_autocast_and_through_an_inner_gradient():
    model, x = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)), torch.rand(64, 1)

    def loss():
        (slope,) = torch.autograd.grad(model(x.requires_grad_()).sum(), x, create_graph=True)
        return (slope - x).square().mean()

    optimizer, first = StochasticTrustRegion(model.parameters()), loss().item()
    with torch.autocast("cpu", torch.bfloat16):
        for _ in range(100):
            optimizer.step(closure_of(optimizer, loss))
            torch.clear_autocast_cache()
    assert loss() < 0.05 * first


def test_a_missing_closure_or_loss_and_a_scaler_are_named():
    model, loss = regression()
    optimizer = StochasticTrustRegion(model.parameters())
    with pytest.raises(TypeError, match="needs a closure"):
        optimizer.step()
    with pytest.raises(TypeError, match="must return the loss"):
        optimizer.step(lambda: loss().backward())
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(loss()).backward()
    with pytest.raises(RuntimeError, match="GradScaler"):
        scaler.step(optimizer)
    assert not optimizer.state


def test_accumulation_is_refused_and_stale_gradients_that_the_closure_zeroes_are_not():
    model, loss = regression()
    optimizer = StochasticTrustRegion(model.parameters())
    loss().backward()

    def adding():
        (value := loss()).backward()
        return value

    def masking():
        value = closure_of(optimizer, loss)()
        model[0].weight.grad[0] = 0
        return value

    with pytest.raises(RuntimeError, match="accumulation"):
        optimizer.step(adding)
    assert not optimizer.state
    assert optimizer.step(masking) > loss()


def test_a_loss_in_bfloat16_does_not_stall_it():
    x, model = torch.randn(256, 200).bfloat16(), nn.Linear(200, 5).bfloat16()
    optimizer, labels = StochasticTrustRegion(model.parameters()), x[:, :5].argmax(1)
    for _ in range(100):
        loss = optimizer.step(
            closure_of(optimizer, lambda: nn.functional.cross_entropy(model(x), labels))
        )
    assert loss < 0.2
