"""The quasi-Newton steps with which a large problem begins."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchprox
from tests.support.subjects import Subject, assert_identical, through_disk
from torchprox.core.space import Space
from torchprox.trust_region.secants import Secants


@given(st.integers(1, 9), st.integers(0, 99))
def test_the_two_solves_equal_the_dense_bfgs_updates(count, seed):
    torch.manual_seed(seed)
    space = Space([torch.zeros(6, dtype=torch.float64)])
    secants = Secants(space.zeros(2, 4), space.zeros(), np.zeros((4, 4)))
    root, steps = (torch.randn(rows, 6, dtype=torch.float64) for rows in (12, count))
    for s in steps:
        secants.add(space, s, root.T @ root @ s)
    inverse = torch.diag(secants.scale * secants.metric(space))
    for s in steps[-4:]:
        y = root.T @ root @ s
        left = torch.eye(6) - s.outer(y) / (s @ y)
        inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
    torch.testing.assert_close(secants.inverse_times(space, root[0]), inverse @ root[0])


def test_a_large_problem_is_still_certified_by_newtons_method_and_leaves_a_saddle():
    scales = torch.logspace(0, 3, 1500, dtype=torch.float64)

    def fun(x):
        return (scales[1:] * (x[1:] - 1).cosh()).sum() + (x[0] ** 2 - 1) ** 2

    result = torchprox.minimize(fun, torch.zeros_like(scales), method="trust-region")
    assert result.success
    assert result.info["curvature"] == "autograd"
    torch.testing.assert_close(result.x.abs(), torch.ones_like(scales))


def network(seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(10, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    )
    x = torch.randn(256, 10, generator=torch.Generator().manual_seed(1))
    return model, lambda: (model(x) - x[:, :1].sin() * x[:, 1:2]).square().mean()


def test_a_network_gets_further_than_lbfgs_on_as_many_calls_and_with_no_products():
    model, loss = network()
    counts = Subject("trust-region", model.parameters()).run(loss, 10).optimizer.evaluations
    other, other_loss = network()
    peer = Subject("trust-region", other.parameters())
    peer.optimizer = torch.optim.LBFGS(
        other.parameters(), max_iter=999, max_eval=counts.values, line_search_fn="strong_wolfe"
    )
    peer.run(other_loss, 1)
    assert counts.hessian_products == 0
    assert loss() < other_loss()


@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_resumes_and_one_from_before_the_secants_loads(version):
    (model, loss), (other, other_loss) = network(), network(1)
    first = Subject("trust-region", model.parameters()).run(loss, 2)
    saved, second = (
        through_disk(first.optimizer.state_dict()),
        Subject("trust-region", other.parameters()),
    )
    if version == 2:
        saved["format_version"] = saved["param_groups"][0]["format_version"] = 2
        for key, state in saved["state"].items():
            saved["state"][key] = {k: v for k, v in state.items() if not k.startswith("secants/")}
    other.load_state_dict(model.state_dict())
    second.optimizer.load_state_dict(saved)
    before = loss().item()
    first.run(loss, 2), second.run(other_loss, 2)
    assert other_loss() < 0.8 * before
    if version == 3:
        assert_identical(second.snapshot(), first.snapshot())
