import itertools
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.optim import lr_scheduler, swa_utils

from tests.support.subjects import assert_identical, fit, regression
from torchprox import StochasticBundle
from torchprox.stochastic import schedule


@pytest.mark.parametrize(
    "make",
    [
        lambda o: lr_scheduler.CosineAnnealingLR(o, 200),
        lambda o: lr_scheduler.LambdaLR(o, lambda k: min(k / 10, 1)),
        lambda o: lr_scheduler.OneCycleLR(o, max_lr=1e-3, total_steps=201),
        lambda o: lr_scheduler.CyclicLR(o, 1e-4, 1e-3, step_size_up=50),
    ],
)
def test_no_scheduler_cripples_the_automatic_step(make):
    model, loss = regression()
    first, optimizer = loss().item(), StochasticBundle(model.parameters())
    assert optimizer.param_groups[0]["lr"] == 1
    assert fit(optimizer, loss, 200, make(optimizer)) < 0.02 * first


@pytest.mark.parametrize("lr", [None, 0.1])
def test_a_scheduler_multiplies_the_step(lr):
    moves = []
    for factor in (1.0, 0.25):
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        optimizer = StochasticBundle([x], lr)
        fit(optimizer, x.sum, 1, lr_scheduler.LambdaLR(optimizer, lambda _, f=factor: f))
        moves.append(x.detach())
    torch.testing.assert_close(moves[1] / moves[0], torch.full_like(x, 0.25))


@pytest.mark.parametrize(
    "make",
    [
        lambda o: lr_scheduler.LambdaLR(o, lambda k: 1 if k < 5 else 1e-4),
        lambda o: swa_utils.SWALR(o, swa_lr=0.01),
    ],
)
def test_a_multiplier_that_all_but_stops_training_gets_a_warning(make):
    model, loss = regression()
    optimizer = StochasticBundle(model.parameters())
    with pytest.warns(UserWarning, match="reads lr as a multiplier"):
        fit(optimizer, loss, 101, make(optimizer))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda o: lr_scheduler.LambdaLR(o, lambda k: k / 10),
        lambda o: lr_scheduler.LinearLR(o),
        lambda o: lr_scheduler.StepLR(o, 20, 0.1),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 100),
        lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 30),
    ],
)
def test_ordinary_multipliers_are_taken_as_they_are(make):
    model, loss = regression()
    optimizer = StochasticBundle(model.parameters())
    fit(optimizer, loss, 110, make(optimizer))
    assert not optimizer.param_groups[0]["absolute_lr"]


def test_a_decay_stepped_past_its_end_holds_still_and_still_loads():
    model, loss = regression()
    optimizer = StochasticBundle(model.parameters())
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda k: 1 - k / 5)
    assert fit(optimizer, loss, 6, scheduler) == fit(optimizer, loss, 3, scheduler)
    resumed = StochasticBundle(model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.param_groups[0]["lr"] < 0


def test_lr_of_one_is_literal_and_gets_a_warning():
    x = torch.ones(2, requires_grad=True)
    with pytest.warns(UserWarning, match="literal Adam rate"):
        optimizer = StochasticBundle([x], lr=1.0)
    assert fit(optimizer, x.sum, 1) == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_group_that_thaws_late_joins_the_decay_where_it_is():
    early, late = (torch.ones(2, requires_grad=True) for _ in range(2))
    optimizer = StochasticBundle([{"params": [early]}, {"params": [late]}])
    scheduler = lr_scheduler.ExponentialLR(optimizer, 0.96)
    fit(optimizer, early.sum, 90, scheduler)
    fit(optimizer, lambda: (early + late).sum(), 10, scheduler)
    multipliers = [group["last_multiplier"] for group in optimizer.param_groups]
    assert multipliers == pytest.approx([0.96**99] * 2)


def follow(rates, **options):
    """The weights after a run in which the loop writes these rates."""
    model, loss = regression()
    optimizer = StochasticBundle(model.parameters(), **options)
    first = loss().item()
    for rate in rates:
        optimizer.param_groups[0]["lr"] = rate
        last = fit(optimizer, loss, 1)
    return [p.detach() for p in model.parameters()], last / first


SHAPES = {
    "warm-up and decay": [min((k + 1) / 30, (200 - k) / 170) for k in range(200)],
    "from zero": [min(k / 50, 1) for k in range(200)],
    "Noam's": [min((30 / k) ** 0.5, k / 30) for k in range(1, 300)],
    "by the epoch": [min(1, (1 + k // 5) / 25) for k in range(200)],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("peak", [2**-17, 2**-8, 2**-2])
def test_a_schedule_does_the_same_in_any_unit(shape, peak):
    weights, loss = follow([peak * rate for rate in SHAPES[shape]])
    assert_identical(weights, follow(SHAPES[shape])[0])
    assert loss < 0.02


def test_a_constant_adam_rate_is_the_full_step():
    assert_identical(follow([3e-4] * 20)[0], follow([1.0] * 20)[0])
    assert_identical(follow([0.1] * 20, automatic=True)[0], follow([1.0] * 20)[0])


@given(st.lists(st.floats(1e-9, 1), min_size=2, max_size=30))
def test_a_multiplier_never_rises_faster_than_its_rate(rates):
    x = torch.zeros(1, requires_grad=True)
    group, read = StochasticBundle([x]).param_groups[0], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for group["lr"] in rates:
            read.append(schedule.read([group]).rates[id(group)])
    assert max(read) <= 1
    for (before, old), (after, new) in itertools.pairwise(zip(rates, read)):
        assert new / old <= after / before * (1 + 1e-9)


def moves(optimizer, scheduler=None, steps=20):
    """How far each group's last step goes down a constant slope."""
    tensors = [group["params"][0] for group in optimizer.param_groups]
    fit(optimizer, lambda: sum(tensors).sum(), steps - 1, scheduler)
    before = [tensor.detach().clone() for tensor in tensors]
    fit(optimizer, lambda: sum(tensors).sum(), 1)
    return [(old - tensor).mean().item() for old, tensor in zip(before, tensors)]


def wide():
    return torch.ones(5000, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    ("rates", "make"),
    [
        ([1e-4, 1.6e-3], lambda o: None),
        ([1e-4, 1.6e-3], lambda o: lr_scheduler.LambdaLR(o, lambda k: k / 100)),
        (None, lambda o: lr_scheduler.OneCycleLR(o, [1e-4, 1.6e-3], 25)),
        (None, lambda o: lr_scheduler.CyclicLR(o, [1e-5, 1.6e-4], [1e-4, 1.6e-3], 5)),
        (None, lambda o: lr_scheduler.LambdaLR(o, [lambda k: 1 / 16, lambda k: 1])),
    ],
)
def test_the_ratio_of_two_groups_rates_is_that_of_their_steps(rates, make):
    groups = [{"params": [wide()], "lr": rate} for rate in rates or [None, None]]
    optimizer = StochasticBundle(groups, automatic=bool(rates))
    slow, fast = moves(optimizer, make(optimizer), 12)
    assert fast / slow == pytest.approx(16, rel=0.02)


@pytest.mark.parametrize("rates", [[1.0], [1.0, 0.2], [1e-3], [1e-3, 5e-4]])
@pytest.mark.parametrize("fraction", [0.1, 1])
def test_a_group_that_joins_at_a_fraction_of_the_running_rate_moves_by_it(rates, fraction):
    optimizer = StochasticBundle([wide()])
    for optimizer.param_groups[0]["lr"] in rates:
        moves(optimizer, steps=3)
    optimizer.add_param_group({"params": [wide()], "lr": fraction * rates[-1]})
    early, late = moves(optimizer, steps=2)
    assert late / early == pytest.approx(fraction, rel=0.05)  # their pulls differ


def test_a_late_group_keeps_an_adam_rate_and_without_one_takes_the_full_step():
    optimizer = StochasticBundle([wide()])
    moves(optimizer, steps=3)
    optimizer.add_param_group({"params": [wide()], "lr": 1e-3})
    assert moves(optimizer, steps=2)[1] == pytest.approx(1e-3)

    optimizer = StochasticBundle([wide()], 1e-3, automatic=True)
    optimizer.param_groups[0]["lr"] = 1e-4
    moves(optimizer, steps=3)
    optimizer.add_param_group({"params": [wide()], "lr": None})
    early, late = moves(optimizer, steps=2)
    assert late == pytest.approx(early, rel=0.05)


def test_initial_step_is_in_the_units_of_stats_also_when_the_first_group_is_slow():
    groups = [{"params": [wide()], "lr": rate} for rate in (1e-5, 1e-3)]
    optimizer = StochasticBundle(groups, automatic=True, initial_step=2e-4)
    assert moves(optimizer, steps=1) == pytest.approx([2e-4, 2e-2])
    assert optimizer.stats["step_size"] == pytest.approx(2e-4)
