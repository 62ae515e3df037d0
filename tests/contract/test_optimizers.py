"""Faults that users of other optimizers have reported. Every optimizer is held to all of them."""

import copy
import gc
import math

import pytest
import torch
from torch import nn

from tests.support.subjects import (
    CERTIFYING,
    CLOSURE_OPTIMIZERS,
    FIRST_ORDER,
    MINIBATCH,
    OPTIMIZERS,
    Subject,
    assert_identical,
    leaves,
    regression,
)
from torchprox import Status
from torchprox.prox import Box

every = pytest.mark.parametrize("kind", OPTIMIZERS)
certifying = pytest.mark.parametrize("kind", CERTIFYING)
with_closures = pytest.mark.parametrize("kind", CLOSURE_OPTIMIZERS)
TARGET = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)


def bowl(x):
    return (torch.tensor([1.0, 2.0, 3.0]) * (x - TARGET) ** 2).sum()


def start(*values):
    return torch.tensor(values or (0.3, 0.4, 0.2), dtype=torch.float64, requires_grad=True)


def assert_loss(kind, loss, expected):
    rounding = 1e-15 if kind == "levenberg-marquardt" else 0  # its residuals are square roots
    assert loss.item() == pytest.approx(expected, rel=rounding, abs=0)


def assert_solved(x):
    torch.testing.assert_close(x.detach(), TARGET, rtol=0, atol=2e-2)


@every
def test_reaches_the_minimiser_and_reports_floats(kind):
    x = start()
    subject = Subject(kind, [x])
    assert subject.optimizer.stats == {}
    first = bowl(x).item()
    assert_loss(kind, subject.optimizer.step(subject.closure(lambda: bowl(x))), first)
    subject.run(lambda: bowl(x))
    assert_solved(x)
    assert subject.converged == (kind in CERTIFYING)
    stats = subject.optimizer.stats
    assert stats["iteration"] == subject.steps_needed + 1
    assert all(type(value) is float for value in stats.values())


@certifying
@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_non_finite_trial_is_rejected(kind, poison):
    x, calls = start(), []

    def loss():
        calls.append(None)
        return bowl(x) * (poison if len(calls) in (3, 7, 13) else 1.0)

    subject = Subject(kind, [x])
    for _ in range(subject.steps_needed):
        subject.run(loss, 1)
        assert x.isfinite().all()
    assert_solved(x)


@every
def test_nan_at_the_start_is_reported_and_harmless(kind):
    x = start()
    subject = Subject(kind, [x]).run(lambda: bowl(x) * math.nan, 2)
    assert torch.equal(x, start())
    assert not subject.converged
    if kind.startswith("stochastic"):
        assert subject.optimizer.stats["skipped"] == 2
    else:
        assert subject.optimizer.status is Status.NON_FINITE
    subject.run(lambda: bowl(x))
    assert_solved(x)


@every
def test_goes_on_after_starting_at_a_minimiser(kind):
    x = start()
    subject = Subject(kind, [x]).run(lambda: (x - start().detach()).square().sum(), 3)
    assert torch.equal(x, start())
    subject.run(lambda: bowl(x))
    assert_solved(x)


@pytest.mark.parametrize("kind", ["stochastic", "stochastic-diagonal", "extragradient"])
def test_lr_zero_holds_still_and_later_steps_work(kind):
    x = start()
    subject = Subject(kind, [x], lr=0.0).run(lambda: bowl(x), 3)
    assert torch.equal(x, start())
    subject.optimizer.param_groups[0]["lr"] = 0.05
    subject.run(lambda: bowl(x))
    assert_solved(x)


@pytest.mark.parametrize("kind", [kind for kind in CERTIFYING if kind != "levenberg-marquardt"])
def test_a_linear_loss_is_unbounded(kind):
    x = start()
    subject = Subject(kind, [x]).run(x.sum, 150)
    assert subject.optimizer.status is Status.UNBOUNDED
    assert x.isfinite().all()


@every
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_scaling_the_loss_gives_the_same_answer(kind, scale):
    x = start()
    Subject(kind, [x]).run(lambda: scale * bowl(x))
    assert_solved(x)


@certifying
def test_at_a_kink_the_reported_loss_is_that_of_the_parameters(kind):
    x = start()
    subject = Subject(kind, [x]).run(lambda: (x - TARGET).abs().sum(), 15)
    value = (x - TARGET).abs().sum().item()
    assert not subject.converged or value < 1e-6
    assert subject.converged or kind != "bundle"
    if kind != "extragradient":  # which reports the loss from before its step
        assert subject.optimizer.stats["loss"] == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize("kind", [*CLOSURE_OPTIMIZERS, "stochastic-trust-region"])
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_leaves_the_last_accepted_point(kind, error):
    model, loss = regression()
    subject = Subject(kind, model.parameters()).run(loss, 2)
    before, calls = subject.snapshot()[0], []

    def failing():
        calls.append(None)
        if len(calls) == (1 if kind == "multipliers-minibatch" else 2):
            raise error
        return loss()

    with pytest.raises(error):
        subject.run(failing, 1)
    assert_identical(subject.snapshot()[0], before)
    value = loss().item()
    subject.run(loss, 10)
    assert loss() < value


@certifying
def test_when_every_trial_fails_the_parameters_come_back_bit_for_bit(kind):
    x = start()
    subject = Subject(kind, [x])
    subject.run(lambda: bowl(x) * (1.0 if torch.equal(x, start()) else math.nan), 2)
    torch.testing.assert_close(x, start(), rtol=0, atol=0)
    assert not subject.converged
    assert subject.optimizer.evaluations.values < 2500


@every
def test_odd_parameters(kind):
    kernel = torch.randn(2, 3, 2, 2).to(memory_format=torch.channels_last).requires_grad_()
    transposed = torch.randn(3, 2).T.requires_grad_()
    scalar, empty = torch.tensor(0.0, requires_grad=True), torch.zeros(0, 3, requires_grad=True)
    frozen, unused = torch.ones(2), torch.ones(2, requires_grad=True)
    used, strides = [kernel, transposed, scalar, empty], (kernel.stride(), transposed.stride())
    goals = [torch.randn(p.shape) for p in used]
    with pytest.warns(UserWarning, match="duplicate"):
        subject = Subject(kind, [*used, frozen, unused, scalar])
    subject.run(lambda: sum((p - goal).square().sum() for p, goal in zip(used, goals)))
    for parameter, goal in zip(used, goals):
        torch.testing.assert_close(parameter.detach(), goal, rtol=0, atol=0.05)
    assert (kernel.stride(), transposed.stride()) == strides
    assert frozen.tolist() == unused.tolist() == [1, 1]


@every
def test_complex_parameters_act_as_their_real_equivalent(kind):
    z = torch.tensor([1 + 2j, 0.5 - 1j], dtype=torch.complex128, requires_grad=True)
    pairs = torch.view_as_real(z).detach().clone().requires_grad_()
    if kind == "baxg":
        with pytest.raises(ValueError, match="complex"):
            Subject(kind, [z])
        return
    Subject(kind, [z]).run(lambda: (torch.view_as_real(z) - 0.3).pow(4).sum(), 30)
    Subject(kind, [pairs]).run(lambda: (pairs - 0.3).pow(4).sum(), 30)
    torch.testing.assert_close(torch.view_as_real(z), pairs, rtol=0, atol=0.05)
    assert (pairs - 0.3).pow(4).sum() < 5


@every
def test_sparse_gradients_act_as_dense_ones(kind):
    def train(sparse):
        torch.manual_seed(0)
        table = nn.Embedding(5, 2, sparse=sparse, dtype=torch.float64)
        Subject(kind, table.parameters()).run(
            lambda: table(torch.tensor([1, 3, 3])).square().sum(), 8
        )
        return table.weight

    torch.testing.assert_close(train(True), train(False), rtol=0, atol=1e-5)


@every
def test_groups_added_and_unfrozen_mid_run(kind):
    a, b, c = start(), start().requires_grad_(False), start()
    subject = Subject(kind, [{"params": [a]}, {"params": [b], "name": "later"}])
    subject.run(lambda: bowl(a) + bowl(b), 3)
    b.requires_grad_()
    subject.optimizer.add_param_group({"params": [c]})
    if kind == "baxg":
        with pytest.raises(ValueError, match="new A"):
            subject.run(lambda: bowl(a), 1)
        return
    subject.run(lambda: bowl(a) + bowl(b) + bowl(c))
    for x in (a, b, c):
        assert_solved(x)


@every
@pytest.mark.parametrize("name", ["prox", "bounds", "lower_bound", "maximize", "momentum"])
def test_a_groups_option_acts_or_is_refused(kind, name):
    """Each but the last would keep x from the minimiser, unless any zero attracts."""
    x, values = start(), {"prox": Box(0, 0.5), "maximize": True, "lower_bound": 1e3}
    try:
        subject = Subject(kind, [{"params": [x], name: values.get(name, (0.0, 0.5))}])
        subject.run(lambda: bowl(x), 100)
    except (TypeError, ValueError) as error:
        assert name in str(error)
    else:
        assert name != "momentum"
        assert (x - TARGET).abs().max() > 1 or (kind, name) == ("proximal-point", "maximize")


@pytest.mark.parametrize("kind", CERTIFYING)
@pytest.mark.parametrize("batches", [False, True])
def test_minibatches_get_one_warning_that_names_the_sibling(kind, batches, recwarn):
    model, x = nn.Linear(3, 1).double(), torch.randn(512, 3, dtype=torch.float64)
    y, subject = x.sum(1, keepdim=True).sin(), Subject(kind, model.parameters())
    for rows in torch.randint(512, (40, 16)):
        rows = rows if batches else slice(None)
        subject.run(lambda rows=rows: (model(x[rows]) - y[rows]).square().mean(), 1)
    assert sum("Stochastic" in str(warning.message) for warning in recwarn) == batches


@pytest.mark.parametrize("kind", CLOSURE_OPTIMIZERS)
@pytest.mark.parametrize("copied", [False, True])
def test_a_scheduler_with_no_rate_to_change_gets_a_plain_error(kind, copied):
    optimizer = Subject(kind, [start()]).optimizer
    with pytest.raises(ValueError, match="scheduler"):
        torch.optim.lr_scheduler.StepLR(copy.deepcopy(optimizer) if copied else optimizer, 10)


@pytest.mark.parametrize("kind", [kind for kind in OPTIMIZERS if kind not in MINIBATCH[2:]])
def test_an_option_that_cannot_differ_fails_at_construction(kind):
    name = "lower_bound" if kind.startswith("stochastic") else "tol"
    with pytest.raises(ValueError, match=f"same {name}"):
        Subject(kind, [{"params": [start()]}, {"params": [start()], name: 0.5}])


@every
def test_the_users_own_changes_to_the_parameters_stand(kind):
    x = start()
    subject = Subject(kind, [x]).run(lambda: bowl(x), 20)
    with torch.no_grad():
        x.fill_(4.0)
    loss = subject.optimizer.step(subject.closure(lambda: bowl(x)))
    assert_loss(kind, loss, bowl(start(4, 4, 4)).item())
    subject.run(lambda: bowl(x))
    assert_solved(x)


@every
@pytest.mark.parametrize("noise", ["dropout", "batch per step", "batch per call"])
def test_a_changing_objective_gives_no_certificate_and_no_frozen_run(kind, noise):
    model, generator = nn.Linear(3, 1).double(), torch.Generator().manual_seed(0)
    x = torch.randn(512, 3, dtype=torch.float64)
    y = x @ TARGET[:, None] + 0.1 * torch.randn(512, 1)
    subject, moves = Subject(kind, model.parameters()), 0

    def draw():
        return torch.randint(512, (64,), generator=generator)

    def loss(rows):
        rows = draw() if noise == "batch per call" else rows
        inputs = nn.functional.dropout(x[rows], 0.1) if noise == "dropout" else x[rows]
        return (model(inputs) - y[rows]).square().mean()

    for step in range(80 if subject.steps_needed > 40 else 20):
        rows, before = draw() if noise != "dropout" else slice(None), model.weight.clone()
        subject.run(lambda rows=rows: loss(rows), 1)
        assert not (subject.converged and (step or noise == "batch per call"))
        moves += step >= 10 and not torch.equal(before, model.weight)
    if noise != "batch per call":  # no method that compares two calls can work then
        assert moves >= 8
        assert (model(x) - y).square().mean() < 0.3


@pytest.mark.parametrize("kind", [*CLOSURE_OPTIMIZERS, "stochastic-trust-region"])
def test_within_a_step_dropout_is_fixed_and_batchnorm_advances_once(kind):
    model = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1))
    x, draws = torch.randn(16, 3) + 5, []

    def loss():
        draws.append(torch.rand(()).item())
        return (model(x) - 1).square().mean()

    Subject(kind, model.parameters()).run(loss, 2)
    assert len(set(draws)) == 2
    assert model[0].num_batches_tracked == 2
    torch.testing.assert_close(model[0].running_mean, 0.19 * x.mean(0))


@every
def test_memory_is_flat_and_holds_no_graph(kind):
    model, loss = regression()
    subject = Subject(
        kind, model.parameters(), **({"max_inner": 3} if kind == "multipliers" else {})
    )

    def census():
        subject.run(loss, 12)
        gc.collect()
        tensors = [item for item in gc.get_objects() if type(item) is torch.Tensor]
        return len(tensors), sum(tensor.grad_fn is not None for tensor in tensors)

    gc.collect()
    graphs = sum(
        type(item) is torch.Tensor and item.grad_fn is not None for item in gc.get_objects()
    )
    first, second = census(), census()
    assert second[0] <= first[0] + 4
    assert second[1] <= graphs
    assert not any(
        getattr(leaf, "requires_grad", 0) for leaf in leaves(subject.optimizer.state_dict())
    )


@every
def test_a_misspelt_option_lists_the_valid_ones(kind):
    name = "betas" if kind.startswith("stochastic") else "tol"
    with pytest.raises(TypeError, match=f"Did you mean '{name}'.*Valid options"):
        Subject(kind, [start()], **{name + "l": 1})
    with pytest.raises(TypeError, match="Valid options"):
        Subject(kind, [{"params": [start()], name + "l": 1}])
    with pytest.raises(ValueError, match=name):
        Subject(kind, [start()], **{name: -1})


@with_closures
def test_a_bad_closure_is_named_and_changes_nothing(kind):
    x = start()
    subject = Subject(kind, [x])
    with pytest.raises(TypeError, match="closure"):
        subject.optimizer.step()
    if kind == "levenberg-marquardt":
        with pytest.raises(ValueError, match="backward"):
            subject.optimizer.step(lambda: bowl(x).backward())
        with pytest.raises(TypeError, match="residuals must be"):
            subject.optimizer.step(lambda: bowl(x).item())
        assert torch.equal(x, start())
        return
    constrained = kind.startswith("multipliers")
    with pytest.raises(ValueError, match="scalar"):
        subject.optimizer.step(lambda: (x * 2, None, None) if constrained else x * 2)
    with pytest.raises((TypeError, ValueError), match=r"must return|backward"):
        subject.optimizer.step(lambda: bowl(x))
    assert torch.equal(x, start())


@every
def test_clearing_the_state_starts_afresh(kind):
    x = start()
    subject = Subject(kind, [x]).run(lambda: bowl(x), 3)
    subject.optimizer.state.clear()
    subject.run(lambda: bowl(x), 1)
    assert subject.optimizer.stats["iteration"] == 1


@every
def test_a_checkpoint_saved_or_loaded_in_inference_mode_leaves_it_usable(kind):
    x, twin = start(), start()
    subject = Subject(kind, [x])
    with torch.inference_mode():
        subject.optimizer.load_state_dict(subject.optimizer.state_dict())
    subject.run(lambda: bowl(x), 3)
    Subject(kind, [twin]).run(lambda: bowl(twin), 3)
    assert torch.equal(x, twin)


# The multipliers' subject has a constraint on every entry.
@pytest.mark.parametrize("kind", [kind for kind in OPTIMIZERS if kind != "multipliers"])
def test_an_entry_whose_gradient_is_always_zero_does_not_move(kind):
    x, mask = torch.randn(4, 3, dtype=torch.float64, requires_grad=True), torch.rand(4, 3) < 0.5
    before = x.detach().clone()
    Subject(kind, [x]).run(lambda: ((x * mask).cumsum(1).cumsum(0) - 1).square().sum(), 10)
    torch.testing.assert_close(x[~mask], before[~mask], rtol=0, atol=1e-12)
    assert (x != before)[mask].all()


@pytest.mark.parametrize("kind", FIRST_ORDER)
def test_weights_that_are_put_back_after_each_step_leave_the_rest_to_converge(kind):
    x = start()
    subject = Subject(kind, [x])
    for _ in range(subject.steps_needed):
        subject.run(lambda: bowl(x), 1)
        x.data[0] = 0.0
    torch.testing.assert_close(x.detach()[1:], TARGET[1:], rtol=0, atol=2e-2)
