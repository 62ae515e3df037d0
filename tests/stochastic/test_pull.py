"""Where the pull toward the start acts, and how hard. test_step_size.py has its equations."""

import pytest
import torch

from torchprox import StochasticBundle


def trained_weights():
    drawn = torch.randn(30, 30)
    return drawn.lerp(drawn[:, :1], 0.4)  # alike columns


def test_a_tensor_whose_gradient_is_pure_noise_stays_near_a_trained_start():
    """A random walk of the same steps would end several times as far away."""
    shares = []
    for seed in range(4):
        torch.manual_seed(seed)
        idle, busy = trained_weights(), trained_weights()
        start, goal = idle.clone(), busy + 0.2
        optimizer, walk = StochasticBundle([idle, busy]), 0.0
        for _ in range(1000):
            idle.grad, busy.grad = torch.randn(30, 30), busy - goal + torch.randn(30, 30)
            optimizer.step()
            walk += optimizer.stats["step_size"] ** 2
        shares.append((idle - start).square().mean() / walk)
    assert sum(shares) / len(shares) < 0.25


@pytest.mark.parametrize("metric", ["kronecker", "diagonal"])
def test_it_spares_the_directions_with_large_gradients(metric):
    """The metric makes the noise's steps alike in all directions, so only the pull differs."""
    weights = trained_weights()
    basis = torch.linalg.qr(torch.randn(30, 30)).Q if metric == "kronecker" else torch.eye(30)
    sizes = torch.tensor([10.0] * 3 + [1.0] * 27)
    start = weights.clone()
    optimizer = StochasticBundle([weights], metric=metric, initial_step=0.03)
    for _ in range(200):
        weights.grad = (torch.randn(30, 30) * sizes) @ basis.T
        optimizer.step()
    offsets = ((weights - start) @ basis).square().mean(0)
    assert offsets[:3].mean() > 1.5 * offsets[3:].mean()


def test_a_random_start_holds_a_large_model_less_than_a_small_one():
    def growth(rows):
        weights = torch.randn(rows, 30) / 8
        goal = 8 * torch.randn_like(weights)
        optimizer = StochasticBundle([weights], metric="diagonal")
        for _ in range(600):
            weights.grad = weights - goal + 30 * torch.randn_like(weights)
            optimizer.step()
        return weights.std()

    assert growth(3000) > 1.1 * growth(30)


def test_a_trained_start_holds_a_large_model_less_than_a_small_one():
    def offset(copies):
        tensors = [trained_weights() for _ in range(copies)]
        start = torch.stack(tensors)
        optimizer = StochasticBundle(tensors, metric="diagonal", initial_step=0.03)
        for _ in range(200):
            for tensor, noise in zip(tensors, torch.randn_like(start)):
                tensor.grad = noise
            optimizer.step()
        return (torch.stack(tensors) - start).std()

    assert offset(300) > 1.15 * offset(25)
