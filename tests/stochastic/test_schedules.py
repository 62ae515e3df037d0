import pytest
import torch
from torch.optim import lr_scheduler, swa_utils

from tests.support.subjects import fit, regression
from torchprox import StochasticBundle


@pytest.mark.filterwarnings("ignore:StochasticBundle finds its own step")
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


def test_absolute_rates_set_by_hand_are_followed_in_shape_with_a_warning():
    model, loss = regression()
    first, optimizer = loss().item(), StochasticBundle(model.parameters())
    with pytest.warns(UserWarning, match="shape of these rates"):
        for step in range(200):
            optimizer.param_groups[0]["lr"] = 3e-4 * min((step + 1) / 10, 1 - step / 200)
            last = fit(optimizer, loss, 1)
    assert last < 0.02 * first


@pytest.mark.parametrize("lr", [None, 0.1])
def test_a_scheduler_multiplies_the_step(lr):
    moves = []
    for factor in (1.0, 0.25):
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        optimizer = StochasticBundle([x], lr)
        fit(optimizer, x.sum, 1, lr_scheduler.LambdaLR(optimizer, lambda _, f=factor: f))
        moves.append(x.detach())
    torch.testing.assert_close(moves[1] / moves[0], torch.full_like(x, 0.25))


def test_a_lambda_that_returns_absolute_rates_is_followed_in_shape():
    model, loss = regression()
    first, optimizer = loss().item(), StochasticBundle(model.parameters())
    noam = lr_scheduler.LambdaLR(
        optimizer, lambda k: 3e-3 * min((k + 1) ** -0.5, (k + 1) / 10**1.5)
    )
    with pytest.warns(UserWarning, match="shape of these rates"):
        assert fit(optimizer, loss, 300, noam) < 0.05 * first


@pytest.mark.parametrize(
    "make",
    [
        lambda o: lr_scheduler.LambdaLR(o, lambda k: 1e-3),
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
        lambda o: lr_scheduler.LambdaLR(o, lambda k: k / 10000),
        lambda o: lr_scheduler.LambdaLR(o, lambda k: (1 + k // 40) / 100),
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


def test_a_late_group_that_copies_the_multiplier_as_its_rate_gets_a_warning():
    model, loss = regression()
    optimizer = StochasticBundle(model[0].parameters())
    fit(optimizer, loss, 1)
    with pytest.warns(UserWarning, match="literal Adam rate"):
        optimizer.add_param_group({"params": model[-1].parameters(), "lr": 0.1})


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
