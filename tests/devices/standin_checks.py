"""Placement, reads by the host, and launches on the stand-in device. See test_devices.py."""

import pytest
import torch
from torch import nn

import torchprox
from tests.devices.accelerator_checks import SIZE, AcceleratorChecks, model_on, smooth
from tests.devices.standin import DEVICE, StandIn
from tests.support.subjects import CLOSURE_OPTIMIZERS, SOLVERS, Subject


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
