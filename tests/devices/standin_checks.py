"""Placement, reads by the host, and launches on the stand-in device. See test_devices.py."""

import math

import pytest
import torch
from torch import nn

import torchprox
from tests.devices.accelerator_checks import SIZE, AcceleratorChecks, model_on, smooth
from tests.devices.standin import DEVICE, StandIn
from tests.support.subjects import CLOSURE_OPTIMIZERS, OPTIMIZERS, SOLVERS, Subject


@pytest.fixture
def counts():
    with StandIn() as standin:
        yield standin


class TestOnStandIn(AcceleratorChecks):
    @pytest.fixture
    def device(self, counts):
        return DEVICE


@pytest.mark.parametrize("metric", ["kronecker", "diagonal"])
def test_stochastic_bundle_never_reads_and_the_logger_reads_once_a_flush(metric, counts, tmp_path):
    model, loss = model_on(DEVICE)
    subject = Subject(
        "stochastic", model.parameters(), metric=metric, lower_bound=0.0, weight_decay=0.1
    )
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        logger.watch(subject.optimizer)
        subject.run(loss, 10).optimizer.adopt_average(model)
        assert counts.syncs == 0
    assert counts.syncs == 1
    assert subject.optimizer.stats["step_size"] > 0
    assert counts.syncs == 2


@pytest.mark.parametrize("metric", ["kronecker", "diagonal"])
def test_launches_grow_with_shapes_and_not_with_layers(metric, counts):
    def launches(layers):
        model = nn.Sequential(*(nn.TransformerEncoderLayer(16, 2, 32) for _ in range(layers))).to(
            DEVICE
        )
        for parameter in model.parameters():
            parameter.grad = torch.randn_like(parameter)
        optimizer = torchprox.StochasticBundle(model.parameters(), metric=metric)
        optimizer.step()
        before = counts.launches
        for _ in range(4):
            optimizer.step()
        return counts.launches - before

    assert launches(2) == launches(8)


def test_the_bundle_method_reads_three_times_a_call_and_one_gram_row(counts):
    target = torch.randn(SIZE).to(DEVICE)
    result = torchprox.minimize(
        lambda x: (x - target).abs().sum(), 0 * target, bundle_size=20, max_evals=100
    )
    calls = result.evaluations.values
    assert counts.syncs <= 3 * calls
    assert counts.elements_to_host <= (20 + 15) * calls


def test_cg_reads_twice_a_step(counts):
    scales = torch.logspace(0, 4, SIZE).to(DEVICE)
    result = torchprox.minimize(
        lambda x: (scales * x * x).sum(), scales.sin(), method="trust-region"
    )
    assert result.evaluations.hessian_products > 10 * result.evaluations.values
    assert counts.syncs <= 2 * result.evaluations.hessian_products + 6 * result.evaluations.values


def work(evaluations):
    return evaluations.values + evaluations.hessian_products


@pytest.mark.parametrize("name", SOLVERS)
def test_no_solver_moves_a_long_vector_to_the_host(name, counts):
    result = SOLVERS[name](smooth(DEVICE, 20000), torch.zeros(20000).to(DEVICE), max_iter=5)
    assert counts.syncs <= 8 * work(result.evaluations)
    assert counts.elements_to_host <= min(200 * work(result.evaluations), 19999)


@pytest.mark.parametrize("kind", CLOSURE_OPTIMIZERS)
def test_no_optimizer_moves_a_long_vector_to_the_host(kind, counts):
    x, loss = torch.zeros(20000).to(DEVICE).requires_grad_(), smooth(DEVICE, 20000)
    done = work(Subject(kind, [x]).run(lambda: loss(x), 5).optimizer.evaluations)
    assert counts.syncs <= 8 * done
    assert counts.elements_to_host <= min(200 * done, 19999)


@pytest.mark.parametrize("name", SOLVERS)
def test_no_solver_waits_for_a_copy_to_the_device(name, counts):
    loss, start = smooth(DEVICE), torch.zeros(SIZE).to(DEVICE)
    assert counts.blocking_copies == 2
    SOLVERS[name](loss, start, max_iter=30)
    assert counts.blocking_copies == 2


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_no_optimizer_waits_for_a_copy_to_the_device_after_its_first_step(kind, counts):
    x, loss = torch.zeros(SIZE).to(DEVICE).requires_grad_(), smooth(DEVICE)
    subject = Subject(kind, [x]).run(lambda: loss(x), 1)
    before = counts.blocking_copies
    subject.run(lambda: loss(x), 10)
    assert counts.blocking_copies == before


def test_missing_gradients_make_the_host_wait_for_nothing(counts):
    weights = [torch.randn(shape).to(DEVICE) for shape in [(5, 4), (4,)] * 3]
    optimizer = torchprox.StochasticBundle(weights)
    for step in range(16):
        for index, weight in enumerate(weights):
            weight.grad = None if (index + step) % 5 == 0 else weight.sin()
        optimizer.step(loss=1.0)
    assert (counts.syncs, counts.blocking_copies) == (0, len(weights))


def test_a_batch_that_is_not_finite_leaves_the_automatic_step(counts):
    model, loss = model_on(DEVICE)
    subject = Subject("stochastic", model.parameters()).run(loss, 5)
    before = subject.optimizer.stats
    after = subject.run(lambda: loss() * math.nan, 1).optimizer.stats
    assert all(after[key] == before[key] for key in ("distance", "damping", "age"))


def test_factorisations_that_a_device_lacks_run_on_the_cpu(counts, monkeypatch):
    missed = set()

    def lacking(name, kernel):
        def run(first, *args, **kwargs):
            if not first.is_cpu:
                missed.add(name)
                raise NotImplementedError(name)
            return kernel(first, *args, **kwargs)

        return run

    for name in ("cholesky_ex", "solve_triangular", "lu_factor_ex", "lu_solve", "svd", "qr"):
        monkeypatch.setattr(torch.linalg, name, lacking(name, getattr(torch.linalg, name)))
    model, loss = model_on(DEVICE)
    first = loss().item()
    Subject("stochastic", model.parameters()).run(loss, 40)
    assert loss().item() < 0.3 * first
    target = torch.ones(3).to(DEVICE).requires_grad_()
    fit = torchprox.least_squares(lambda x: x.exp() - target, target.detach(), differentiable=True)
    fit.x.sum().backward()
    torch.testing.assert_close(target.grad.cpu(), torch.ones(3), atol=1e-3, rtol=0)
    assert {"cholesky_ex", "lu_solve"} <= missed
