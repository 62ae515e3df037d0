"""The stacks are planned once, and `optimizer.state` stays the truth."""

import gc
import weakref
from unittest import mock

import pytest
import torch
from torch import nn

from tests.support.subjects import assert_identical, fit, regression, through_disk
from torchprox import StochasticBundle
from torchprox.stochastic import layout, rotation
from torchprox.stochastic.state import StateSpec


def test_a_steady_run_checks_no_state_in_full_even_when_gradients_are_missing():
    model, loss = regression()
    optimizer = StochasticBundle(model.parameters())
    fit(optimizer, loss, 1)
    with mock.patch.object(StateSpec, "fits", side_effect=AssertionError):
        fit(optimizer, loss, 5)
        model[0].zero_grad()
        optimizer.step()
    assert [int(state["step"]) for state in optimizer.state.values()] == [6, 6, 7, 7]


@pytest.mark.parametrize("through_data", [False, True])
def test_offloading_the_state_frees_the_accelerator(through_data):
    weights = [torch.empty(4, 4, device="meta") for _ in range(3)]
    for weight in weights:
        weight.grad = torch.empty_like(weight)
    optimizer = StochasticBundle(weights)
    optimizer.step()
    states = [*optimizer.state.values()]
    buffers = [weakref.ref(states[1][key].untyped_storage()) for key in ("exp_avg", "left_basis")]
    for state in states:
        for key, value in state.items():
            if through_data:
                value.data = value.clone()
            else:
                state[key] = value.clone()
    del value
    assert [buffer() for buffer in buffers] == [None, None]
    optimizer.step()
    assert int(states[1]["step"]) == 2


def test_a_step_keeps_no_gradient_and_a_load_keeps_no_old_state():
    model, loss = regression()
    optimizer = StochasticBundle(model.parameters())
    fit(optimizer, loss, 3)
    saved = through_disk(optimizer.state_dict())
    moment = optimizer.state[model[0].weight]["exp_avg"]
    old = [weakref.ref(model[0].weight.grad), weakref.ref(moment.untyped_storage())]
    del moment
    gc.disable()
    try:
        optimizer.zero_grad()
        optimizer.load_state_dict(saved)
        assert [tensor() for tensor in old] == [None, None]
    finally:
        gc.enable()


def test_a_run_with_missing_gradients_resumes_bit_for_bit():
    def run(stop):
        torch.manual_seed(0)
        weights = [torch.randn(shape) for shape in [(5, 4), (4,)] * 4]
        optimizer = StochasticBundle(weights)
        for step in range(40):
            if step == stop:
                saved, optimizer = through_disk(optimizer.state_dict()), StochasticBundle(weights)
                optimizer.load_state_dict(saved)
            for weight in weights:
                weight.grad = weight + torch.randn_like(weight) if torch.rand(()) > 0.3 else None
            optimizer.step()
        return weights

    assert_identical(run(2), run(None))
    assert_identical(run(25), run(None))


@pytest.mark.parametrize("start", [0.0, 1.0], ids=["far", "near"])
def test_adams_keys_and_the_groups_are_enough_to_resume(start):
    """They are all that DeepSpeed's universal checkpoints keep."""
    target = 0.02 * torch.randn(5000)
    flat = start * target + (1.05 - start) * 0.02 * torch.randn(5000)

    def train(optimizer, steps):
        for _ in range(steps):
            flat.grad = flat - target + 0.1 * torch.randn(5000)
            optimizer.step()
        return optimizer.stats["step_size"]

    before, new = train(old := StochasticBundle([flat]), 300), StochasticBundle([flat])
    saved = through_disk(old.state_dict())
    new.state[flat] = {key: saved["state"][0][key] for key in ("step", "exp_avg", "exp_avg_sq")}
    new.param_groups[0].update(saved["param_groups"][0], params=[flat])
    assert before / 3 < train(new, 7) < 2 * before  # after one more vote


def test_a_state_that_is_saved_and_loaded_before_any_step_takes_no_memory():
    """accelerate does so before it shards the model, and never deletes what is there."""
    optimizer = StochasticBundle(regression()[0].parameters())
    optimizer.load_state_dict(optimizer.state_dict())
    assert not optimizer.state


def test_a_large_dense_model_gets_small_factors_on_a_cpu():
    def order(*shapes, device="cpu"):
        parameters = [nn.Parameter(torch.zeros(()).expand(shape)) for shape in shapes]
        return layout.default_max_factor(torch.device(device), parameters)

    assert [order(*[(512, 512)] * count) for count in (1, 8, 100, 400)] == [320, 64, 32, 1]
    assert order((2048, 1024, 3, 3), (100_000, 1024)) == 320
    assert order((8192, 8192), device="cuda") == 256


@pytest.mark.parametrize("batch", [4, 64])
def test_rotations_in_bfloat16_train_as_well_and_the_option_turns_them_off(batch, monkeypatch):
    def held_out_loss(seed, **options):
        torch.manual_seed(seed)
        x = torch.randn(4096, 12) * torch.logspace(0, -1, 12) @ torch.randn(12, 12)
        y = x[:, :1].sin() + x[:, 1:2].tanh() * x[:, 2:3] + 0.1 * torch.randn(4096, 1)
        layers = nn.Linear(12, 32), nn.GELU(), nn.Linear(32, 32), nn.GELU(), nn.Linear(32, 1)
        optimizer = StochasticBundle((model := nn.Sequential(*layers)).parameters(), **options)
        for rows in torch.randint(3500, (250, batch)):
            fit(optimizer, lambda rows=rows: (model(x[rows]) - y[rows]).square().mean(), 1)
        optimizer.adopt_average(model)
        return (model(x[3500:]) - y[3500:]).square().mean().item()

    exact = [held_out_loss(seed) for seed in range(3)]
    monkeypatch.setattr(rotation, "multiplies_in_bfloat16", lambda device: True)
    rounded = [held_out_loss(seed) for seed in range(3)]
    assert rounded != exact
    assert sum(rounded) < 1.1 * sum(exact)
    assert held_out_loss(0, full_precision=True) == exact[0]
