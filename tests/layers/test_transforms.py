import pytest
import torch
from torch.func import grad, hessian, jacfwd, vmap

import torchprox


def root(target):
    return torchprox.find_zero(lambda x: x - target, torch.zeros(2)).x.sum()


def minimiser(target):
    return torchprox.minimize(lambda x: (x - target).cosh().sum(), torch.zeros(2)).x.sum()


@pytest.fixture(params=[root, minimiser])
def solve(request):
    return request.param


@pytest.mark.parametrize(("transform", "expected"), [(grad, [4.0, 4.0]), (vmap, [4.0, 12.0])])
def test_a_solve_that_ignores_the_transformed_input_runs(solve, transform, expected):
    found = transform(lambda a: a.sum() * solve(2 * torch.ones(2)))(torch.tensor([1.0, 3.0]))
    assert found.tolist() == pytest.approx(expected, rel=1e-3)


def test_under_no_grad_the_solution_is_a_constant(solve):
    found = grad(lambda a: a.sum() * torch.no_grad()(solve)(a))(torch.tensor([1.0, 3.0]))
    assert found.tolist() == pytest.approx([4.0, 4.0], rel=1e-3)


@pytest.mark.parametrize("transform", [grad, vmap, jacfwd, hessian])
def test_a_solve_that_uses_it_names_the_flags(solve, transform):
    with pytest.raises(RuntimeError, match=r"differentiable=True.*batched=True"):
        transform(lambda a: solve(2 * a))(torch.ones(2))


def test_an_outer_transforms_input_is_noticed_within_an_inner_one(solve):
    with pytest.raises(RuntimeError, match="differentiable=True"):
        grad(lambda a: grad(lambda b: b * solve(a))(torch.ones(())))(torch.ones(2))


def test_a_function_may_detach_the_input_of_a_gradient_but_not_of_vmap():
    def scaled(a):
        return a.sum() * torchprox.find_zero(lambda x: x - a.detach(), torch.zeros(2)).x.sum()

    assert grad(scaled)(torch.tensor([1.0, 3.0])).tolist() == pytest.approx([4, 4], rel=1e-3)
    with pytest.raises(RuntimeError, match="batched=True"):
        vmap(scaled)(torch.ones(3, 2))


@pytest.mark.parametrize(
    "operator",
    [
        lambda x, a: vmap(lambda row: row.sum())(x.diag()) - a,
        lambda x, a: vmap(lambda row: row.sum() - a.mean())(x.diag()),
        lambda x, a: grad(lambda u: (u - a).square().sum())(x),
        lambda x, a: vmap(grad(lambda u: (u - a.mean()) ** 2))(x),
    ],
)
def test_under_no_grad_a_function_may_use_transforms_of_its_own(operator):
    @torch.no_grad()
    def solve(a):
        return torchprox.find_zero(lambda x: operator(x, a), torch.zeros(2)).x.sum()

    found = grad(lambda a: a.sum() * solve(a))(torch.tensor([1.0, 3.0]))
    assert found.tolist() == pytest.approx([4, 4], rel=1e-3)
