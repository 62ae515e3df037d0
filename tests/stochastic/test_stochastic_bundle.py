import math

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from problems.training import regression as friedman
from problems.training import train
from tests.support.subjects import assert_identical, fit, regression
from torchprox import StochasticBundle

both_metrics = pytest.mark.parametrize("metric", ["kronecker", "diagonal"])


def test_it_beats_tuned_adamw_on_a_benchmark_task():
    ours, _ = train(friedman(0), StochasticBundle, schedule=True)
    adamw, _ = train(friedman(0), lambda p: torch.optim.AdamW(p, 0.1, (0.9, 0.99)), schedule=True)
    assert ours < 0.7 * adamw


def test_every_way_to_call_step_gives_the_same_parameters():
    results = []
    for call in ("bare", "none", "closure", "loss"):
        model, loss = regression()
        optimizer = StochasticBundle(model.parameters())

        def closure(optimizer=optimizer, loss=loss):
            optimizer.zero_grad()
            (value := loss()).backward()
            return value

        for _ in range(5):
            if call == "closure":
                assert optimizer.step(closure).item() == optimizer.stats["loss"]
            else:
                value = closure()
                optimizer.step(
                    *[None] * (call == "none"), **{"loss": value} if call == "loss" else {}
                )
        results.append([p.detach() for p in model.parameters()])
    for other in results[1:]:
        assert_identical(results[0], other)


def test_a_number_is_adams_step():
    """Without momentum the look-ahead vanishes, and the diagonal metric is AdamW."""
    results = []
    for kind, extra in ((torch.optim.AdamW, {}), (StochasticBundle, {"metric": "diagonal"})):
        model, loss = regression()
        fit(
            kind(model.parameters(), 1e-2, (0.0, 0.99), 1e-8, 0.1, maximize=True, **extra), loss, 30
        )
        results.append(list(model.parameters()))
    torch.testing.assert_close(*results)


def test_the_kronecker_metric_solves_correlated_inputs_that_the_diagonal_cannot():
    x = torch.randn(256, 16) * torch.logspace(0, -2, 16) @ torch.linalg.qr(torch.randn(16, 16)).Q
    y, losses = x @ torch.randn(16, 4), {}
    for metric in ("kronecker", "diagonal"):
        model = nn.Linear(16, 4, bias=False)
        optimizer = StochasticBundle(model.parameters(), metric=metric)
        scheduler = lr_scheduler.LinearLR(optimizer, 1, 0, 200)
        losses[metric] = fit(optimizer, lambda m=model: (m(x) - y).square().mean(), 200, scheduler)
    assert losses["kronecker"] < 0.05 * losses["diagonal"]


@pytest.mark.parametrize(("metric", "most"), [("diagonal", 3.51), ("kronecker", 5)])
def test_state_per_parameter(metric, most):
    """In float32 numbers. The start, in bfloat16, is half of one."""
    layer = nn.TransformerEncoderLayer(768, 4, 3072, device="meta")
    state = StochasticBundle(layer.parameters(), metric=metric).state_dict()["state"]
    numbers = sum(t.nbytes / 4 for own in state.values() for t in own.values())
    assert numbers <= most * sum(p.numel() for p in layer.parameters())


@both_metrics
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_scaling_the_loss_changes_next_to_nothing(metric, scale):
    results = []
    for factor in (1, scale):
        model, loss = regression()
        fit(
            StochasticBundle(model.parameters(), metric=metric),
            lambda f=factor, g=loss: f * g(),
            40,
        )
        results.append(list(model.parameters()))
    torch.testing.assert_close(*results, rtol=0, atol=1e-6)


@both_metrics
@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_non_finite_batch_is_as_if_it_had_not_come(metric, poison):
    results = []
    for bad in (False, True):
        model, loss = regression()
        optimizer = StochasticBundle(model.parameters(), metric=metric, weight_decay=0.1)
        fit(optimizer, loss, 5)
        if bad:
            model[0].bias.grad[0] = poison
            optimizer.step()
        fit(optimizer, loss, 20)
        assert optimizer.stats["skipped"] == bad
        results.append([p.detach() for p in model.parameters()])
    assert_identical(*results)


def test_a_shrunken_step_grows_again_when_the_task_changes():
    model = nn.Linear(10, 3)
    optimizer = StochasticBundle(model.parameters())

    def task(truth):
        def loss():
            x = torch.randn(32, 10)
            return (model(x) - x @ truth + 0.1 * torch.randn(32, 3)).square().mean()

        return loss

    fit(optimizer, task(torch.randn(10, 3)), 1000)
    small, changed = optimizer.stats["step_size"], task(torch.randn(10, 3))
    fit(optimizer, changed, 100)
    assert optimizer.stats["step_size"] > 10 * small
    assert fit(optimizer, changed, 300) < 0.05


@pytest.mark.parametrize(("slope", "intercept"), [(1e3, 0), (1, 1e3), (1e5, -1e5), (1e-3, 0)])
@pytest.mark.parametrize("scheduled", [False, True])
def test_weights_and_an_intercept_of_any_size_are_reached(slope, intercept, scheduled):
    model, x = nn.Linear(10, 2), torch.randn(512, 10)
    y = slope * x @ torch.randn(10, 2) + intercept
    optimizer = StochasticBundle(model.parameters())

    def loss():
        rows = torch.randint(512, (64,))
        return (model(x[rows]) - y[rows]).square().mean()

    fit(optimizer, loss, 800, lr_scheduler.LinearLR(optimizer, 1, 0, 800) if scheduled else None)
    optimizer.adopt_average(model)
    assert loss() < 0.01 * (y - y.mean(0)).square().mean()


def test_the_search_starts_at_initial_step_and_goes_on_from_there():
    model, loss = regression()
    optimizer = StochasticBundle(model.parameters(), initial_step=1e-6)
    fit(optimizer, loss, 1)
    assert optimizer.stats["step_size"] == pytest.approx(1e-6)
    assert fit(optimizer, loss, 200) < 0.02 * regression()[1]()
    for bad in (0, -1.0, math.nan, "0.1"):
        with pytest.raises((TypeError, ValueError), match="initial_step must be"):
            StochasticBundle(model.parameters(), initial_step=bad)
    with pytest.warns(UserWarning, match="initial_step has no effect"):
        StochasticBundle(model.parameters(), 0.1, initial_step=0.1)


def test_each_groups_options_act():
    automatic, fixed, rising, decayed, unused = (
        torch.ones(2, requires_grad=True) for _ in range(5)
    )
    groups = [
        {"params": [automatic]},
        {"params": []},
        {"params": [fixed], "lr": 0.1},
        {"params": [rising], "lr": 0.1, "maximize": True},
        {"params": [decayed, unused], "lr": 0.1, "weight_decay": 0.5},
    ]
    fit(StochasticBundle(groups), lambda: (automatic + fixed + rising + 0 * decayed).sum(), 1)
    assert automatic[0].item() == pytest.approx(1 - 0.25 / 2)  # the first step, over the fan-in
    assert [p[0].item() for p in (fixed, rising, decayed, unused)] == pytest.approx(
        [0.9, 1.1, 0.95, 1]
    )


def test_the_floor_caps_the_step_where_the_cut_meets_it():
    x = torch.tensor([0.01, 0.02], dtype=torch.float64, requires_grad=True)
    optimizer = StochasticBundle([x], lr=1.0, lower_bound=0.0)
    (loss := x.sum()).backward()
    optimizer.step(loss=loss)
    assert x.sum().item() == pytest.approx(0, abs=1e-12)
    optimizer.step()
    assert x.sum() < -1


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_narrow_parameters_keep_small_updates(dtype):
    x = torch.ones(4, 4, dtype=dtype, requires_grad=True)
    optimizer = StochasticBundle([x], lr=1e-4, metric="diagonal")
    fit(optimizer, x.sum, 500)
    torch.testing.assert_close(x, torch.full_like(x, 0.95), rtol=0, atol=4e-3)
    assert optimizer.state[x]["exp_avg"].dtype == torch.float32


@pytest.mark.parametrize("seed", range(3))
def test_a_noise_free_run_with_no_scheduler_does_not_burst(seed):
    torch.manual_seed(seed)
    x, model = torch.randn(128, 4), nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 1))
    y = x[:, :1].sin() + x[:, 1:2] * x[:, 2:3]
    optimizer = StochasticBundle(model.parameters())
    losses = [fit(optimizer, lambda: (model(x) - y).square().mean(), 1) for _ in range(500)]
    assert max(losses[150:]) < 0.02 * losses[0]


def test_lora_leaves_its_zero_matrix():
    down, up = nn.Linear(16, 2, bias=False), nn.Linear(2, 16, bias=False)
    nn.init.zeros_(up.weight)
    x = torch.randn(64, 16)
    y = 0.1 * x @ torch.randn(16, 2) @ torch.randn(2, 16)
    optimizer = StochasticBundle([down.weight, up.weight])
    assert fit(optimizer, lambda: (up(down(x)) - y).square().mean(), 200) < 0.01 * y.square().mean()


def test_state_follows_a_model_that_changes_dtype():
    model, x = nn.Linear(3, 2), torch.randn(8, 3)
    optimizer = StochasticBundle(model.parameters())
    first = fit(optimizer, lambda: model(x).square().mean(), 3)
    model.double()
    assert fit(optimizer, lambda: model(x.double()).square().mean(), 50) < 0.1 * first
    assert optimizer.stats["iteration"] == 53


@both_metrics
@pytest.mark.parametrize("decay", [0.01, 0.1])
def test_weight_decay_does_not_collapse_the_model(metric, decay):
    model, x = nn.Linear(20, 5), torch.randn(2048, 20)
    labels = (x @ torch.randn(20, 5)).argmax(1)
    optimizer = StochasticBundle(model.parameters(), metric=metric, weight_decay=decay)

    def loss():
        rows = torch.randint(2048, (64,))
        return nn.functional.cross_entropy(model(x[rows]), labels[rows])

    assert max([fit(optimizer, loss, 10) for _ in range(80)][20:]) < 0.7


def test_noise_in_one_dimension_does_not_wear_the_step_down_during_a_decay():
    x, sizes = torch.ones(1, requires_grad=True), []
    optimizer = StochasticBundle([x])
    fit(optimizer, lambda: (x - torch.randn(())).square().sum(), 200)
    optimizer.param_groups[0]["lr"] = 0.1
    for _ in range(2):
        fit(optimizer, lambda: (x - torch.randn(())).square().sum(), 2000)
        sizes.append(optimizer.stats["step_size"])
    assert sizes[1] > 0.9 * sizes[0]


def test_a_lazy_layer_that_runs_late_is_trained():
    early, late, x = nn.Linear(3, 1), nn.LazyLinear(1), torch.randn(16, 3)
    optimizer = StochasticBundle([*early.parameters(), *late.parameters()])
    fit(optimizer, lambda: early(x).square().mean(), 3)
    first = late(x).square().mean().item()
    assert fit(optimizer, lambda: (early(x).square() + late(x).square()).mean(), 150) < 0.1 * first


@pytest.mark.parametrize(
    "dtypes", [(torch.float32, torch.bfloat16), (torch.bfloat16, torch.float32)]
)
def test_a_run_resumes_in_another_precision(dtypes):
    before, after = (torch.ones(4, 4, dtype=dtype, requires_grad=True) for dtype in dtypes)
    old, new = StochasticBundle([before]), StochasticBundle([after])
    fit(old, lambda: before.square().sum(), 3)
    new.load_state_dict(old.state_dict())
    assert_identical(old.state[before]["exp_avg"], new.state[after]["exp_avg"])
    assert fit(new, lambda: after.square().sum(), 100) < 1


def test_the_loss_is_copied_and_must_be_passed_by_name():
    x = torch.ones(2, requires_grad=True)
    optimizer, total = StochasticBundle([x]), torch.tensor(2.0)
    x.sum().backward()
    with pytest.raises(TypeError, match="loss=loss"):
        optimizer.step(total)
    optimizer.step(loss=total)
    total.zero_()
    assert optimizer.stats["loss"] == 2


def test_autograd_sees_a_step_and_a_checkpoint_can_be_filled_in_place():
    x = torch.ones(2, requires_grad=True)
    optimizer, stale = StochasticBundle([x]), x.square().sum()
    fit(optimizer, x.sum, 3)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()
    entries = optimizer.state_dict()["state"][0].values()
    assert not any(entry.is_inference() for entry in entries if torch.is_tensor(entry))


def test_options_that_have_no_effect_warn(recwarn):
    x = torch.ones(2, 2, requires_grad=True)
    x.sum().backward()
    StochasticBundle([x], max_factor=8, lower_bound=0.0).step(loss=4.0)
    assert not recwarn
    with pytest.warns(UserWarning, match="max_factor has no effect") as caught:
        StochasticBundle([x], metric="diagonal", max_factor=8)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="lower_bound has no effect") as caught:
        StochasticBundle([x], lower_bound=0.0).step()
    assert caught[0].filename == __file__


def test_a_bias_whose_gradient_is_only_rounding_stays_put():
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 1))
    before, x = model[0].bias.clone(), torch.randn(32, 4)
    fit(
        StochasticBundle(model.parameters(), 0.01),
        lambda: (model(x) - x[:, :1]).square().mean(),
        30,
    )
    assert (model[0].bias - before).abs().max() < 0.01
