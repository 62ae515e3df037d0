import pytest
import torch
from torch import nn

from tests.support.subjects import CLOSURE_OPTIMIZERS, OPTIMIZERS, Subject, regression
from torchprox import StochasticBundle


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize(
    "mode", ["bfloat16 parameters", "autocast around step", "autocast in closure"]
)
def test_bfloat16_trains(kind, mode):
    model, loss = regression(torch.bfloat16 if "parameters" in mode else torch.float32)
    first = loss().item()
    subject = Subject(
        kind, model.parameters(), **({"max_inner": 5} if kind == "multipliers" else {})
    )
    inner = (
        torch.autocast("cpu", torch.bfloat16, enabled="closure" in mode)(loss)
        if "closure" in mode
        else loss
    )
    for _ in range(subject.steps_needed // 4):
        with torch.autocast("cpu", torch.bfloat16, enabled="around" in mode):
            subject.run(inner, 1)
    # The methods for games seek a stationary point, which need not be a minimum.
    assert loss().item() < (0.9 if kind == "proximal-point" else 0.3) * first


def test_grad_scaler_gives_the_unscaled_run_and_skips_an_overflow():
    results = []
    for enabled in (False, True):
        model, loss = regression(torch.float32)
        optimizer = StochasticBundle(model.parameters(), lower_bound=0.0)
        scaler = torch.amp.GradScaler("cpu", enabled=enabled)
        for overflow in [False] * 5 + [True] * enabled + [False] * 5:
            optimizer.zero_grad()
            value = loss()
            scaler.scale(value * (1e38 if overflow else 1)).backward()
            scaler.step(optimizer, loss=value)
            scaler.update()
        results.append(list(model.parameters()))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("kind", CLOSURE_OPTIMIZERS)
def test_closure_optimizers_refuse_grad_scaler(kind):
    model, loss = regression(torch.float32)
    subject, scaler = Subject(kind, model.parameters()), torch.amp.GradScaler("cpu")
    scaler.scale(loss()).backward()
    with pytest.raises(RuntimeError, match="GradScaler"):
        scaler.step(subject.optimizer, subject.closure(loss))
    assert subject.run(loss, 1).optimizer.stats["iteration"] == 1


@pytest.mark.parametrize("kind", ["bundle", "trust-region", "extragradient"])
def test_a_scaler_hidden_in_the_closure_is_refused_too(kind):
    model, loss = regression(torch.float32)
    optimizer, scaler = Subject(kind, model.parameters()).optimizer, torch.amp.GradScaler("cpu")

    def closure():
        optimizer.zero_grad()
        scaler.scale(value := loss()).backward()
        return value

    with pytest.raises(RuntimeError, match="GradScaler"):
        optimizer.step(closure)


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_a_compiled_model_trains(kind):
    model, x = nn.Sequential(nn.Linear(3, 2), nn.Softplus()), torch.randn(16, 3)
    compiled = torch.compile(model, backend="aot_eager")

    def loss():
        return (compiled(x) - nn.functional.softplus(x[:, :2])).square().mean()

    first, subject = loss().item(), Subject(kind, model.parameters())
    subject.run(loss, subject.steps_needed // 4)
    assert loss().item() < 0.1 * first
    torch.compiler.reset()


def test_a_compiled_step_follows_the_schedule_without_recompiling():
    results = []
    for compiled in (False, True):
        model, loss = regression(torch.float32)
        optimizer = StochasticBundle(model.parameters())
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 40)
        step = torch.compile(
            lambda o=optimizer: o.step(), backend="aot_eager", disable=not compiled
        )
        for count in range(40):
            optimizer.zero_grad()
            loss().backward()
            with torch._dynamo.config.patch(error_on_recompile=count > 1):
                step()
            scheduler.step()
        results.append(list(model.parameters()))
    torch.testing.assert_close(*results, rtol=0, atol=0)
