"""Loops that edit the weights, the gradients or the optimizer's state, as they do with Adam."""

import copy
import itertools
import math

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from tests.support.subjects import assert_identical, fit, regression
from torchprox import StochasticBundle

both_metrics = pytest.mark.parametrize("metric", ["kronecker", "diagonal"])


def digits_accuracy(make_optimizer, edit):
    x, y = (torch.tensor(array) for array in load_digits(return_X_y=True))
    torch.manual_seed(0)
    order = torch.randperm(len(x))
    x, y = x[order].float() / 16, y[order]
    model = nn.Sequential(nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 10))
    layers = [(layer.weight.data, torch.rand_like(layer.weight) < 0.25) for layer in model[::2]]
    first = [weight.clone() for weight, _ in layers]
    optimizer = make_optimizer(model.parameters())
    for rows in torch.randint(1300, (500, 32)):
        fit(optimizer, lambda rows=rows: nn.functional.cross_entropy(model(x[rows]), y[rows]), 1)
        for (weight, mask), start in zip(layers, first):
            weight.copy_(edit(weight, mask, start))
    return (model(x[1300:]).argmax(1) == y[1300:]).float().mean()


@pytest.mark.parametrize(
    "edit",
    [
        lambda weight, mask, start: weight * mask,
        lambda weight, mask, start: weight.clamp(-0.2, 0.2),
        lambda weight, mask, start: nn.functional.normalize(weight),
        lambda weight, mask, start: torch.where(mask, weight, start),
    ],
    ids=["masked", "clamped", "renormalised", "put back"],
)
def test_weights_that_are_edited_after_each_step_train_as_under_adam(edit):
    adam = digits_accuracy(lambda p: torch.optim.Adam(p, 1e-2), edit)
    assert digits_accuracy(StochasticBundle, edit) > adam - 0.03


def least_squares_error(make_optimizer, project):
    """Correlated inputs, where a rotated step and a projection end far from the optimum."""
    torch.manual_seed(0)
    x = torch.randn(512, 12) @ (torch.eye(12) + 0.4 * torch.randn(12, 12))
    y, weight = x @ torch.randn(12, 8), torch.rand(12, 8).requires_grad_()
    start, optimizer = weight.detach().clone(), make_optimizer([weight])
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 800)
    for rows in torch.randint(512, (800, 64)):
        fit(optimizer, lambda r=rows: (x[r] @ weight - y[r]).square().mean(), 1, scheduler)
        weight.data = project(weight.data, start)
    return (x @ weight - y).square().mean()


@pytest.mark.parametrize(
    "project",
    [
        lambda weight, start: weight.clamp_min(0),
        lambda weight, start: weight.clamp(-1.5, 1.5),
        lambda weight, start: nn.functional.normalize(weight),
        lambda weight, start: weight.renorm(2, 1, 3.0),
        lambda weight, start: torch.where(start < 0.2, start, weight),
        lambda weight, start: weight.tril(),
    ],
    ids=["positive", "box", "sphere", "ball", "put back", "triangular"],
)
def test_a_projected_tensor_reaches_the_constrained_optimum_as_under_adam(project):
    adam = least_squares_error(lambda p: torch.optim.Adam(p, 0.05), project)
    diagonal = least_squares_error(lambda p: StochasticBundle(p, metric="diagonal"), project)
    # On a ball, any diagonal metric ends a few percent off, by an amount that depends on its rate.
    assert least_squares_error(StochasticBundle, project) < min(1.02 * diagonal, 1.1 * adam)


def is_rotated(optimizer, weight):
    return not torch.equal(optimizer.state[weight]["left_basis"], torch.eye(len(weight)))


@pytest.mark.parametrize("lr", [None, 0.01])
def test_only_projected_tensors_lose_their_rotations_and_only_meanwhile(lr):
    clamped, free, averaged, decayed = weights = [torch.zeros(6, 5) for _ in range(4)]
    optimizer, goal = StochasticBundle(weights, lr), torch.randn(6, 5)
    for step in range(1, 201):
        for weight in weights:
            weight.grad = weight - goal + 0.5 * torch.randn(6, 5)
        optimizer.step()
        clamped.clamp_(min=0 if step <= 100 else -9)
        averaged.mul_(0.8 if step % 5 == 0 else 1)
        decayed.mul_(1 - 1e-5)
        if step % 100 == 0:
            assert is_rotated(optimizer, clamped) == (step == 200)
            assert all(is_rotated(optimizer, weight) for weight in (free, averaged, decayed))


@both_metrics
def test_entries_that_get_no_gradient_stay_put(metric):
    table, mask = nn.Embedding(6, 4, padding_idx=0), torch.rand(6, 4) < 0.5
    table.weight.register_hook(mask.mul)
    before, targets = table.weight.detach().clone(), torch.randn(5, 4)
    optimizer = StochasticBundle(table.parameters(), metric=metric)
    fit(optimizer, lambda: (table(torch.arange(5)) - targets).square().sum(), 30)
    mask[[0, 5]] = False
    assert torch.equal(table.weight != before, mask)


def trained(metric="kronecker", steps=20):
    model, loss = regression()
    optimizer = StochasticBundle(model.parameters(), metric=metric)
    fit(optimizer, loss, steps)
    return model, loss, optimizer


def zero_all(state):
    for value in state.values():
        value.zero_()


def replace_moments(state):
    state.update({key: torch.zeros_like(state[key]) for key in ("exp_avg", "exp_avg_sq")})


def zero_all_but_step(state):
    zero_all({key: value for key, value in state.items() if key != "step"})


@both_metrics
@pytest.mark.parametrize("reset", [dict.clear, zero_all, replace_moments, zero_all_but_step])
def test_a_reset_state_forgets_its_momentum_and_trains_on(metric, reset):
    model, loss, optimizer = trained(metric)
    first = loss().item()
    for state in optimizer.state.values():
        reset(state)
    before = copy.deepcopy(model.state_dict())
    optimizer.zero_grad(set_to_none=False)
    optimizer.step()
    assert_identical(model.state_dict(), before)
    assert fit(optimizer, loss, 150) < 0.2 * first


@both_metrics
@pytest.mark.parametrize("in_place", [False, True])
def test_a_state_that_is_moved_out_and_back_goes_on_bit_for_bit(metric, in_place):
    model, loss, optimizer = trained(metric)
    for _ in range(5):
        for state in optimizer.state.values():
            for key, value in state.items():
                if in_place:
                    value.data = value.clone()
                else:
                    state[key] = value.clone()
        fit(optimizer, loss, 1)
    assert_identical(model.state_dict(), trained(metric, 25)[0].state_dict())


@both_metrics
@pytest.mark.parametrize("rows", [20, 3000])
def test_rows_can_be_pruned_and_added_with_their_moments(metric, rows):
    points, goal = nn.Parameter(torch.randn(rows, 3)), torch.randn(rows, 3)
    optimizer = StochasticBundle([points], metric=metric)
    fit(optimizer, lambda: (points - goal).square().mean(), 10)

    def resized(tensor):
        return torch.cat([tensor.detach()[::2], torch.zeros(3, 3)])

    state = optimizer.state.pop(points)
    state.update({key: resized(state[key]) for key in ("exp_avg", "exp_avg_sq")})
    points, goal, momentum = nn.Parameter(resized(points)), resized(goal), state["exp_avg"].clone()
    optimizer.param_groups[0]["params"][0], optimizer.state[points] = points, state
    before, points.grad = points.detach().clone(), torch.zeros_like(points)
    optimizer.step()
    torch.testing.assert_close(state["exp_avg"], 0.9 * momentum)
    assert ((before - points) * momentum).sum() > 0
    assert torch.equal(points[-3:], before[-3:])
    assert fit(optimizer, lambda: (points - goal).square().mean(), 150) < 0.02


def test_pruning_the_moments_at_random_gives_no_wild_step():
    _, loss, optimizer = trained(steps=100)
    first = regression()[1]().item()
    for state in optimizer.state.values():
        for key in ("exp_avg", "exp_avg_sq"):
            state[key].mul_(torch.rand_like(state[key]) < 0.5 if state[key].ndim == 2 else 1)
    assert max(fit(optimizer, loss, 1) for _ in range(30)) < first


def test_zeroing_rows_of_both_moments_gives_no_wild_step():
    weight = torch.zeros(32, 32)
    optimizer = StochasticBundle([weight], lr=0.01)
    for _ in range(100):
        weight.grad = torch.randn_like(weight)
        optimizer.step()
    for key in ("exp_avg", "exp_avg_sq"):
        optimizer.state[weight][key][:16] = 0
    before, weight.grad = weight.clone(), torch.randn_like(weight)
    optimizer.step()
    assert (weight - before).square().mean().sqrt() < 3 * 0.01


def test_a_parameter_that_outgrew_its_state_is_named_and_nothing_moves():
    model, _, optimizer = trained()
    model[2].bias.data = torch.zeros(3, dtype=torch.float64)
    model[2].bias.grad = torch.ones_like(model[2].bias)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="resize exp_avg"):
        optimizer.step()
    assert_identical(model.state_dict(), before)
    del optimizer.state[model[2].bias]
    optimizer.step()
    assert (model[2].bias < 0).all()


@pytest.mark.parametrize("hidden_by", ["groups", "gradients"])
def test_a_step_on_one_group_leaves_the_others_state_alone(hidden_by):
    model, loss = regression()
    optimizer = StochasticBundle([{"params": layer.parameters()} for layer in model[::2]])
    fit(optimizer, loss, 5)
    before = copy.deepcopy([optimizer.state[p] for p in model[2].parameters()])
    if hidden_by == "groups":
        optimizer.param_groups = optimizer.param_groups[:1]
    else:
        model[2].zero_grad()
    optimizer.step()
    assert_identical([optimizer.state[p] for p in model[2].parameters()], before)
    assert optimizer.state[model[0].bias]["step"] == 6


def test_the_metric_can_change_in_mid_run():
    _, loss, optimizer = trained()
    for metric in ("diagonal", "kronecker"):
        optimizer.param_groups[0]["metric"], before = metric, loss().item()
        assert fit(optimizer, loss, 40) < before


def test_a_lone_scalar_moves_by_a_small_share_of_its_size():
    x, path = torch.zeros((), requires_grad=True), [0.0]
    optimizer = StochasticBundle([x])
    path += [fit(optimizer, lambda: x + 0, 1) for _ in range(100)]
    assert all(0 < a - b <= 0.1251 * max(-a, 0.25) for a, b in itertools.pairwise(path))


@pytest.mark.parametrize(
    ("start", "goal", "steps"), [(1.0, 2.0, 30), (0.0, 1000.0, 500), (0.0, 5000.0, 600)]
)
def test_a_model_of_vectors_alone_starts_at_once_and_can_go_far(start, goal, steps):
    x = torch.full((3,), start, requires_grad=True)
    assert fit(StochasticBundle([x]), lambda: (x - goal).square().mean(), steps) < 0.1


def test_a_tensor_lr_can_be_changed_in_place():
    x, rate = torch.ones(2, requires_grad=True), torch.tensor(0.1)
    optimizer = StochasticBundle([x], rate)
    rate.fill_(0.25)
    assert fit(optimizer, x.sum, 1) == pytest.approx(1.5)


@pytest.mark.parametrize("masked", [-math.inf, torch.finfo(torch.float32).min])
def test_a_logit_that_is_masked_through_its_bias_does_no_harm(masked):
    model, x = nn.Linear(8, 5), torch.randn(64, 8)
    model.bias.data[4] = masked
    optimizer = StochasticBundle(model.parameters())
    assert (
        fit(optimizer, lambda: nn.functional.cross_entropy(model(x), x[:, :4].argmax(1)), 100) < 0.3
    )
    optimizer.load_state_dict(optimizer.state_dict())


def noisy_run(optimizer, steps, choose):
    """Gives gradients to the parameters that `choose(step)` lists; returns the last one's moves."""
    for step in range(steps):
        optimizer.zero_grad()
        for p in choose(step):
            p.grad = p.detach() + torch.randn_like(p)
        before = p.detach().clone()
        optimizer.step()
        yield (p.detach() - before).norm().item()


def test_heads_that_take_turns_share_the_step_and_the_count():
    trunk, *heads = (torch.randn(8, 8, requires_grad=True) for _ in range(3))
    optimizer = StochasticBundle([trunk, *heads], metric="diagonal")
    moves = list(noisy_run(optimizer, 1000, lambda step: (trunk, heads[step % 2])))
    assert sum(moves[-100::2]) == pytest.approx(sum(moves[-99::2]), rel=0.3)
    list(noisy_run(optimizer, 2, lambda step: [heads[step]]))
    assert optimizer.stats["iteration"] == 1002


def keep_adams_keys(state):
    for key in state.keys() - {"step", "exp_avg", "exp_avg_sq"}:
        del state[key]


@pytest.mark.parametrize("reset", [zero_all, keep_adams_keys])
@pytest.mark.parametrize("index", [0, 1])
def test_resetting_one_parameter_leaves_the_shared_step(reset, index):
    weights = [torch.randn(8, 8, requires_grad=True) for _ in range(2)]
    optimizer = StochasticBundle(weights, metric="diagonal")
    list(noisy_run(optimizer, 100, lambda _: weights))
    before = optimizer.stats["step_size"]
    reset(optimizer.state[weights[index]])
    list(noisy_run(optimizer, 1, lambda _: weights))
    assert optimizer.stats["step_size"] == pytest.approx(before, rel=0.3)


def test_the_state_can_be_a_plain_dict_of_inference_tensors():
    _, loss, optimizer = trained()
    before = loss().item()
    with torch.inference_mode():
        optimizer.state = {p: copy.deepcopy(state) for p, state in optimizer.state.items()}
    assert fit(optimizer, loss, 40) < before
