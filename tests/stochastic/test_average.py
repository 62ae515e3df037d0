"""`averaged` and `adopt_average`."""

import copy

import pytest
import torch
from torch import nn
from torch.optim import swa_utils

from tests.support.subjects import assert_identical, fit, regression, through_disk
from torchprox import StochasticBundle


def weights(model):
    return [p.detach().clone() for p in model.parameters()]


def everything(model, optimizer):
    modes = [(m.training, getattr(m, "momentum", None)) for m in model.modules()]
    return through_disk([model.state_dict(), optimizer.state_dict(), modes, torch.get_rng_state()])


@pytest.mark.parametrize("steps", [1, 2, 47])
def test_the_average_is_the_manuals(steps):
    x = torch.randn(3, 4, dtype=torch.float64)
    optimizer, expected = StochasticBundle([x], 0.01), x.clone()
    for k in range(1, steps + 1):
        x.grad = torch.randn_like(x)
        optimizer.step()
        expected += 6 / (k + 6) * (x - expected)
    with optimizer.averaged(None):
        torch.testing.assert_close(x, expected)


@pytest.mark.parametrize("lr", [None, 0.05])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
def test_the_average_is_far_nearer_a_noisy_optimum(lr, dtype):
    goal = torch.randn(10, 6, dtype=dtype)
    x = torch.zeros_like(goal, requires_grad=True)
    optimizer = StochasticBundle([x], lr)
    fit(optimizer, lambda: (x - goal + torch.randn_like(x)).abs().square().sum(), 1003)
    last = (x - goal).norm()
    with optimizer.averaged(None):
        assert (x - goal).norm() < 0.85 * last
        assert (x - goal).norm() < 0.17 * goal.norm()


def test_the_average_follows_a_new_task_and_heads_that_take_turns():
    trunk, *heads = (torch.zeros(20, 5, requires_grad=True) for _ in range(3))
    optimizer = StochasticBundle([trunk, *heads], metric="diagonal")
    for step in range(1900):
        optimizer.zero_grad()
        for p in trunk, heads[step % 2]:
            p.grad = p.detach() - (1 if step < 1500 else -1) + 0.3 * torch.randn_like(p)
        optimizer.step()
    with optimizer.averaged(None):
        assert max((p + 1).square().mean() for p in (trunk, *heads)) < 0.01


def normalised(dtype=torch.float32, steps=30):
    torch.manual_seed(0)
    layers = nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.1), nn.Linear(6, 1)
    model, batches = nn.Sequential(*layers).to(dtype), torch.randn(3, 16, 4).to(dtype)
    optimizer = StochasticBundle(model.parameters())

    def loss():
        return (model(batches[0]) - batches[0, :, :1]).square().mean()

    fit(optimizer, loss, steps)
    return model, optimizer, loss, list(batches)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_leaving_restores_everything_also_after_an_error(dtype, mode):
    model, optimizer, loss, batches = normalised(dtype)
    before, live = everything(model, optimizer), weights(model)
    shuffled = torch.utils.data.DataLoader(torch.cat(batches), 16, shuffle=True)
    with mode(), pytest.raises(KeyError), optimizer.averaged(model, shuffled):
        assert not torch.equal(model[0].weight, live[0])
        raise KeyError
    assert_identical(everything(model, optimizer), before)
    fit(optimizer, loss, 5)
    twin, undisturbed, twins_loss, _ = normalised(dtype)
    fit(undisturbed, twins_loss, 5)
    assert_identical(weights(model), weights(twin))


@pytest.mark.parametrize(
    "form",
    [
        lambda model, batches: batches,
        lambda model, batches: ((batch, None) for batch in batches),
        lambda model, batches: [{"input": batch} for batch in batches],
    ],
)
@pytest.mark.parametrize("training", [False, True])
def test_running_statistics_are_those_of_torchs_update_bn(form, training):
    model, optimizer, _, batches = normalised()
    with optimizer.averaged(model.train(training), form(model, batches)):
        assert model.training is model[1].training is training
        swa_utils.update_bn(batches, twin := copy.deepcopy(model))
        for name in ("running_mean", "running_var"):
            torch.testing.assert_close(getattr(model[1], name), getattr(twin[1], name))


def test_a_function_gives_the_batches_and_adopting_keeps_their_statistics():
    model, optimizer, _, batches = normalised()
    optimizer.adopt_average(model, lambda: model(batches[0]))
    torch.testing.assert_close(model[1].running_mean, model[0](batches[0]).mean(0))
    assert (model[1].num_batches_tracked, model[1].momentum) == (31, 0.1)


def test_frozen_statistics_and_frozen_weights_stay():
    model, optimizer, _, _ = normalised()
    model[1].eval()
    model[0].requires_grad_(False).zero_grad()
    before = copy.deepcopy(model)
    with optimizer.averaged(model):
        assert_identical(model[0].state_dict(), before[0].state_dict())
        assert torch.equal(model[1].running_mean, before[1].running_mean)
        assert not torch.equal(model[4].weight, before[4].weight)


def failing():
    raise OSError("the disk")


@pytest.mark.parametrize("method", ["averaged", "adopt_average"])
@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        (lambda model: [model], ValueError, "BatchNorm1d.*batches="),
        (lambda model: [model, iter([])], ValueError, "empty"),
        (lambda model: [model, 30], TypeError, "batches must be"),
        (lambda model: [model, failing], OSError, "the disk"),
        (lambda model: [model.parameters()], TypeError, "model must be"),
        (lambda model: [copy.deepcopy(model), []], RuntimeError, "DeepSpeed"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(method, arguments, error, cause):
    model, optimizer, _, _ = normalised()
    before = everything(model, optimizer)
    with pytest.raises(error, match=cause), getattr(optimizer, method)(*arguments(model)):
        pass
    assert_identical(everything(model, optimizer), before)
    optimizer.step()


def test_a_step_or_a_second_swap_inside_is_an_error():
    model, loss = regression()
    optimizer = StochasticBundle(model.parameters())
    fit(optimizer, loss, 10)
    before = everything(model, optimizer)
    with optimizer.averaged(model):
        for call in optimizer.step, optimizer.averaged(model).__enter__:
            with pytest.raises(RuntimeError, match="inside `with optimizer"):
                call()
        with pytest.raises(RuntimeError, match="adopt_average was called inside"):
            optimizer.adopt_average(model)
    assert_identical(everything(model, optimizer), before)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_adopting_is_averaging_for_good_and_survives_a_checkpoint(dtype):
    model, loss = regression(dtype)
    optimizer = StochasticBundle(model.parameters())
    fit(optimizer, loss, 70)
    twin = copy.deepcopy(model)
    resumed = StochasticBundle(twin.parameters())
    resumed.load_state_dict(through_disk(optimizer.state_dict()))
    with resumed.averaged(twin):
        for _ in range(2):
            optimizer.adopt_average(model)
            assert_identical(weights(model), weights(twin))
    adopted = loss().item()
    fit(optimizer, loss, 200)
    optimizer.adopt_average(model)
    assert loss() < 0.5 * adopted


def test_before_the_first_step_the_average_is_the_present_weights():
    model, _ = regression()
    optimizer = StochasticBundle(model.parameters())
    optimizer.load_state_dict(optimizer.state_dict())  # as Trainer does
    model.load_state_dict(regression(seed=1)[0].state_dict())
    optimizer.adopt_average(model)
    assert_identical(weights(model), weights(regression(seed=1)[0]))


def test_autocast_sees_the_swap_and_a_masked_logit_stays_masked():
    model, x = nn.Linear(8, 5), torch.randn(64, 8)
    optimizer = StochasticBundle(model.parameters())
    fit(optimizer, lambda: nn.functional.cross_entropy(model(x), x[:, :4].argmax(1)), 20)
    model.bias.data[4] = -torch.inf
    with torch.autocast("cpu"):
        live = model(x)
        with optimizer.averaged(model):
            inside, twin = model(x), copy.deepcopy(model)
        assert torch.equal(model(x), live)
        assert torch.equal(inside, twin(x))
    assert (inside[:, 4] == -torch.inf).all()
