import subprocess
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchprox
from tests.support.events import read_events
from tests.support.subjects import OPTIMIZERS, Subject, regression


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_events_equal_the_stats(kind, tmp_path):
    model, loss = regression()
    subject, stats = Subject(kind, model.parameters()), []
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        logger.watch(subject.optimizer)
        for _ in range(3):
            stats.append(subject.run(loss, 1).optimizer.stats)
    subject.run(loss, 1)
    events = read_events(tmp_path)
    assert "torchprox/loss" in events
    for key in stats[0].keys() - {"iteration"}:
        expected = {step + 1: record[key] for step, record in enumerate(stats)}
        assert events[f"torchprox/{key}"] == pytest.approx(expected, rel=1e-6)


def test_steps_carry_on_after_a_resume_at_the_interval(tmp_path):
    model, loss = regression()
    saved = None
    for _ in range(2):
        subject = Subject("stochastic", model.parameters())
        with torchprox.TensorBoardLogger(tmp_path, every=2) as logger:
            logger.watch(subject.optimizer)
            if saved:
                subject.optimizer.load_state_dict(saved)
            saved = subject.run(loss, 5).optimizer.state_dict()
    assert list(read_events(tmp_path)["torchprox/loss"]) == [2, 4, 6, 8, 10]


def test_a_users_writer_stays_open_and_solver_runs_follow_each_other(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        with torchprox.TensorBoardLogger(writer) as logger:
            runs = [
                torchprox.minimize(torch.cosh, torch.ones(1), callback=logger) for _ in range(2)
            ]
        writer.add_scalar("mine", 1.0, 0)
    events = read_events(tmp_path)
    losses = [record["loss"] for run in runs for record in run.history]
    assert events["torchprox/loss"] == pytest.approx(dict(enumerate(losses, 1)))
    assert events["mine"] == {0: 1.0}


def test_a_large_bfloat16_loss_survives(tmp_path):
    x = torch.ones(1, dtype=torch.bfloat16, requires_grad=True)
    subject = Subject("stochastic", [x])
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        logger.watch(subject.optimizer)
        subject.run(lambda: 2**17 * x.sum(), 1)
    assert read_events(tmp_path)["torchprox/loss"] == {1: 2**17}


def test_a_logger_that_is_never_closed_flushes_at_exit(tmp_path):
    script = (
        "import sys, torch, torchprox\n"
        "assert 'torch.utils.tensorboard' not in sys.modules\n"
        "logger = torchprox.TensorBoardLogger(sys.argv[1])\n"
        "torchprox.minimize(torch.abs, torch.ones(1), callback=logger)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, timeout=120)
    assert read_events(tmp_path)["torchprox/residual"]


def test_two_optimizers_get_their_own_tags(tmp_path):
    model, loss = regression()
    subjects = [Subject("stochastic", layer.parameters()) for layer in (model[0], model[2])]
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        for subject in subjects:
            logger.watch(subject.optimizer)
            subject.run(loss, 2)
    events = read_events(tmp_path)
    assert list(events["torchprox/loss"]) == list(events["torchprox_2/loss"]) == [1, 2]


def test_prefixes_follow_the_order_watched_not_the_order_stepped(tmp_path):
    model, loss = regression()
    first, second = (Subject("stochastic", model.parameters()) for _ in range(2))
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        logger.watch(first.optimizer).watch(second.optimizer)
        second.run(loss, 3)
        first.run(loss, 1)
    events = read_events(tmp_path)
    assert (len(events["torchprox/loss"]), len(events["torchprox_2/loss"])) == (1, 3)


def test_the_residual_is_charted_in_digits_too_even_when_it_is_zero(tmp_path):
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        torchprox.minimize(lambda x: x @ x, torch.ones(2), method="trust-region", callback=logger)
    events = read_events(tmp_path)
    assert 0 in events["torchprox/residual"].values()
    for step, digits in events["torchprox/log10_residual"].items():
        assert 10**digits == pytest.approx(events["torchprox/residual"][step], rel=1e-4, abs=1e-19)


def read_text(folder):
    events = EventAccumulator(str(folder), size_guidance={"tensors": 0}).Reload()
    return {
        tag.removesuffix("/text_summary"): events.Tensors(tag)[-1].tensor_proto.string_val[0]
        for tag in events.Tags()["tensors"]
    }


@pytest.mark.parametrize(
    "solve",
    [
        lambda **options: torchprox.minimize(lambda x: x.cosh().sum(), torch.ones(2), **options),
        lambda **options: torchprox.minimize(torch.norm, torch.ones(2), method="bundle", **options),
        lambda **options: torchprox.minimize(
            torch.sum, torch.ones(2), inequality=lambda x: x @ x - 1, **options
        ),
        lambda **options: torchprox.least_squares(
            lambda x: x.exp() - 2, torch.ones(2, 2), batched=True, **options
        ),
        lambda **options: torchprox.find_zero(torch.sinh, torch.ones(2), **options),
        lambda **options: torchprox.minimize(
            None, torch.arange(3.0), terms=[(torchprox.prox.Ball(), torch.diff)], **options
        ),
    ],
)
def test_a_solver_leads_with_its_residual_over_tol_and_writes_its_text(solve, tmp_path):
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        result = solve(tol=1e-3, callback=logger)
    events, text = read_events(tmp_path), read_text(tmp_path)
    loss, *_, excess = leading = [tag for tag in sorted(events) if tag[10].isdigit()]
    assert sorted(events)[: len(leading)] == leading
    assert events[loss] == events["torchprox/loss"]
    assert [*events[excess].values()][-1] == pytest.approx(result.history[-1]["log10_residual"] + 3)
    assert b"| tol | `0.001` |" in text["torchprox/options"]
    assert result.message.encode() in text["torchprox/status"]
    assert b"log10_(residual|tol)" in text["custom_scalars__config__"]


def test_a_run_that_fails_at_its_start_says_so(tmp_path):
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        torchprox.minimize(torch.log, -torch.ones(1), callback=logger)
    assert b"**NON_FINITE**" in read_text(tmp_path)["torchprox/status"]


def test_an_optimizer_writes_its_options_and_its_last_status(tmp_path):
    x = torch.ones(2, requires_grad=True)
    optimizer = torchprox.TrustRegion([x], max_radius=7.0)

    def closure():
        optimizer.zero_grad()
        (loss := (x - 3).square().sum()).backward()
        return loss

    with torchprox.TensorBoardLogger(tmp_path) as logger:
        logger.watch(optimizer)
        for _ in range(6):
            optimizer.step(closure)
    text = read_text(tmp_path)
    assert b"| max_radius | `7.0` |" in text["torchprox/options"]
    assert b"**CONVERGED**" in text["torchprox/status"]
    assert read_events(tmp_path)["torchprox/3_log10_residual_over_tol"][6] < 0


def test_each_groups_step_size_is_the_length_of_its_first_move(tmp_path):
    tensors = [torch.ones(4, requires_grad=True) for _ in range(3)]
    optimizer = torchprox.StochasticBundle(
        [{"params": x, "lr": lr, "metric": "diagonal"} for x, lr in zip(tensors, (None, None, 0.3))]
    )
    optimizer.param_groups[1]["lr"] = 0.5
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        logger.watch(optimizer)
        sum(tensors).sum().backward()
        optimizer.step()
    events = read_events(tmp_path)
    sizes = [events[f"torchprox/step_size/group_{index}"][1] for index in range(3)]
    assert sizes == pytest.approx([1 - x[0].item() for x in tensors], rel=1e-4)
    assert sizes[1] == pytest.approx(sizes[0] / 2)
