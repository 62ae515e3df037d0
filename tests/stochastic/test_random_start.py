"""Which starts count as random, and that only the others are pulled back to."""

import pytest
import torch
from torch import nn

from torchprox import StochasticBundle

INITIALISERS = [
    nn.init.normal_,
    nn.init.kaiming_uniform_,
    nn.init.orthogonal_,
    lambda tensor: nn.init.trunc_normal_(tensor, std=0.02),
]


def verdicts(tensors):
    optimizer = StochasticBundle(tensors)
    for tensor in tensors:
        tensor.grad = torch.randn_like(tensor)
    optimizer.step()
    return [bool(optimizer.state[tensor]["random_start"]) for tensor in tensors]


@pytest.mark.parametrize("initialise", INITIALISERS)
def test_drawn_matrices_are_random_whatever_their_distribution(initialise):
    shapes = [(128, 64), (128, 64), (96, 8, 3, 3), (3, 64, 32), (700, 400)]
    assert all(verdicts([initialise(torch.empty(shape)) for shape in shapes]))


@pytest.mark.parametrize("shape", [(64, 1), (1, 64), (64, 2), (64, 4), (32, 1, 3, 3), (1000, 8)])
def test_chance_seldom_makes_a_narrow_matrix_look_trained(shape):
    assert sum(verdicts([torch.randn(shape) for _ in range(100)])) >= 94


def test_vectors_and_constant_matrices_are_not():
    assert not any(verdicts([torch.randn(64), torch.zeros(64, 8), torch.ones(8, 8)]))


def test_a_trained_layer_is_told_from_a_new_one_of_its_shape():
    model = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 1))
    adam = torch.optim.Adam(model.parameters(), 1e-2)
    for x in torch.randn(300, 32, 32):
        adam.zero_grad()
        nn.functional.mse_loss(model(x)[:, 0], x[:, 0] * x[:, 1]).backward()
        adam.step()
    layers = model[0], nn.Linear(32, 64)
    assert verdicts([layer.weight.detach() for layer in layers]) == [False, True]


def test_pure_noise_carries_a_random_start_further_than_a_trained_one():
    def distance(column_sizes):
        torch.manual_seed(0)
        weights = torch.randn(64, 64) * column_sizes
        start = weights.div_(weights.std()).clone()
        optimizer = StochasticBundle([weights], initial_step=0.03)
        for _ in range(100):
            weights.grad = torch.randn_like(weights)
            optimizer.step()
        return (weights - start).norm()

    assert distance(torch.linspace(0.5, 1.5, 64)) < 0.7 * distance(1.0)
