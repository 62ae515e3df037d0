"""`minimize(terms=)`, against scipy, scikit-learn, closed forms and the optimality conditions."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.svm import SVC

from problems import imaging
from tests.saddle.test_forbidden import MARGINS, assignment
from torchprox import LinearOperator, Status, minimize, prox, solve_saddle
from torchprox.prox import L1, Ball, Box, GroupL1, Hinge, Poisson

F64, C128 = torch.float64, torch.complex128
FORMS = {
    "dense": lambda A: A,
    "numpy": lambda A: A.numpy(),
    "scipy": lambda A: scipy.sparse.csr_matrix(A.numpy()),
    "coo": lambda A: A.to_sparse(),
    "function": lambda A: lambda x: A @ x,
    "operator": lambda A: LinearOperator(A.mv, A.mH.mv, shape=A.shape),
}


def near(y):
    return lambda x: (x - y).abs().square().sum() / 2


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_a_linear_program_with_every_kind_of_row(form, seed):
    torch.manual_seed(seed)
    A, c = torch.randn(6, 8, dtype=F64), torch.randn(8, dtype=F64)
    middle, inf = A @ torch.rand(8, dtype=F64), math.inf
    lower = middle - torch.tensor([0, 0.1, inf, 0.1, inf, 0.2])
    upper = middle + torch.tensor([0, 0.1, 0.1, inf, inf, 0.2])
    result = minimize(c, 0 * c, terms=[(Box(lower, upper), FORMS[form](A))], bounds=(0, 1))
    best = scipy.optimize.milp(c, constraints=(A, lower, upper), bounds=(0, 1))
    assert result.success
    assert result.fun == pytest.approx(best.fun, abs=1e-5)
    slope, free = c + A.T @ result.dual[0], (result.x > 0) & (result.x < 1)
    assert slope[free].abs().max() < 1e-5


def test_a_support_vector_machine_in_structured_variables():
    x = torch.randn(200, 5, dtype=F64)
    y = (x[:, 0] + 0.5 * torch.randn(200)).sign()
    result = minimize(
        lambda p: p["w"] @ p["w"] / 2,
        {"w": 0 * x[0], "b": 0 * y[0]},
        terms=[(Hinge(0.5), lambda p: y * (x @ p["w"] + p["b"]))],
    )
    peer = SVC(C=0.5, kernel="linear", tol=1e-8).fit(x, y)
    assert result.success
    np.testing.assert_allclose(result.x["w"], peer.coef_[0], atol=1e-4)
    assert result.x["b"].item() == pytest.approx(peer.intercept_[0], abs=1e-4)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "g",
    [L1(0.5), GroupL1(0.5), Ball(1.0), Hinge(), Poisson(torch.arange(4)), prox.Simplex()],
    ids=lambda g: type(g).__name__,
)
def test_a_term_of_a_rotation_gives_the_rotated_map(g, batched):
    rotation = torch.linalg.qr(torch.randn(4, 4, dtype=F64))[0]
    y = 2 * torch.randn(3, 4, dtype=F64)[: 3 if batched else 1]
    result = minimize(
        lambda x: (x - y).square().sum(1) / 2,
        0 * y,
        terms=[(g, lambda x: x @ rotation + 1)],
        batched=batched,
    )
    image = torch.stack([g(row, 1.0) for row in y @ rotation + 1])
    truth = (image - 1) @ rotation.T
    assert torch.as_tensor(result.success).all()
    torch.testing.assert_close(result.x, truth, rtol=0, atol=1e-4)
    torch.testing.assert_close(result.dual[0], (y - truth) @ rotation, rtol=0, atol=1e-4)
    value = (truth - y).square().sum() / 2 + g.value(image)
    assert float(torch.as_tensor(result.fun).sum()) == pytest.approx(value.item(), abs=1e-4)
    assert result.history[-1]["loss"] == pytest.approx(value.item() / len(y), abs=1e-3)


@pytest.mark.parametrize("form", ["dense", "scipy", "function", "operator"])
def test_complex_variables(form):
    unitary, y = torch.linalg.qr(torch.randn(5, 5, dtype=C128))[0], torch.randn(5, dtype=C128)
    result = minimize(near(y), 0 * y, terms=[(L1(0.6), FORMS[form](unitary))])
    assert result.success
    torch.testing.assert_close(result.x, unitary.mH @ L1(0.6)(unitary @ y), rtol=0, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_solve_saddle_takes_complex_variables(form):
    A, b = torch.randn(6, 3, dtype=C128), torch.randn(3, dtype=C128)
    result = solve_saddle(near(0), FORMS[form](A), b, 0 * A[:, 0], 0 * b)
    assert result.success
    torch.testing.assert_close(result.x, torch.linalg.pinv(A.mH) @ b, rtol=0, atol=1e-5)


def test_terms_go_with_a_prox_and_with_a_map_of_the_users():
    y = torch.tensor([3, 3.2, -2, 0.1], dtype=F64)
    fused = minimize(near(y), 0 * y, terms=[(L1(0.3), torch.diff)])
    own = lambda x, step: x - x.clamp(-0.3 * step, 0.3 * step)  # noqa: E731
    result = minimize(near(y), 0 * y, terms=[(own, torch.diff)], prox=L1(0.5))
    assert result.success
    assert "leaves its function out" in result.message
    # Friedman and others (2007): shrinking the fused answer gives that with both penalties.
    torch.testing.assert_close(result.x, L1(0.5)(fused.x), rtol=0, atol=1e-5)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("kind", [L1, GroupL1, Hinge, Poisson, Ball])
def test_a_weight_and_an_operator_can_be_learned(kind, batched):
    y, K = 2 * torch.randn(2, 4, dtype=F64), torch.randn(4, 3, dtype=F64)

    def outputs(weight, K, differentiable=True):
        result = minimize(
            lambda x: (x - y).square().sum(1 if batched else None) / 2,
            0 * y,
            terms=[(kind(weight), lambda x: x @ K + weight)],
            differentiable=differentiable,
            batched=batched,
            tol=1e-11,
        )
        return torch.stack([result.x.sin().sum(), torch.as_tensor(result.fun, dtype=F64).sum()])

    inputs = torch.tensor(0.3, dtype=F64), K
    found = torch.autograd.functional.jacobian(outputs, inputs)
    moves = torch.tensor(1e-5, dtype=F64), 1e-5 * torch.randn_like(K)
    ahead, behind = (outputs(*(x + s * d for x, d in zip(inputs, moves)), False) for s in (1, -1))
    predicted = found[0] * moves[0] + (found[1] * moves[1]).sum((1, 2))
    torch.testing.assert_close(predicted, (ahead - behind) / 2, rtol=1e-3, atol=1e-9)


def test_a_batch_of_programs_with_a_matrix_each():
    A, c = torch.rand(5, 3, 4, dtype=F64), -torch.rand(5, 4, dtype=F64)
    result = minimize(c, 0 * c, terms=[(Box(0.1, 1), A)], bounds=(0, None), batched=True)
    best = [scipy.optimize.milp(own, constraints=(rows, 0.1, 1)).fun for own, rows in zip(c, A)]
    assert result.success.all()
    np.testing.assert_allclose(result.fun, best, rtol=1e-5)


def test_rays_are_in_the_users_terms():
    x0, rows = torch.zeros(2, dtype=F64), torch.tensor([[1.0, 1], [1, 0]])
    result = minimize(None, x0, terms=[(Box(2), rows), (Box(None, 1), torch.sum)])
    assert result.status is Status.INFEASIBLE
    assert [(own != 0).tolist() for own in result.info["ray"]] == [[True, False], True]
    result = minimize(x0 - 1, x0, terms=[(Box(2), rows)])
    assert result.status is Status.UNBOUNDED
    assert (rows.double() @ result.info["ray"] >= 0).all()


@pytest.mark.parametrize(
    ("term", "error", "words"),
    [
        ((L1(), torch.abs), ValueError, "not affine"),
        ((L1(), torch.square), ValueError, "not affine"),
        ((L1(), torch.tanh), ValueError, "not affine"),
        ((L1(), lambda x: x.detach() + 1), ValueError, "autograd"),
        ((L1(), lambda x: torch.ones(2, 5) @ x), ValueError, "does not fit x"),
        ((L1(), torch.ones(2, 5)), ValueError, "a column for each"),
        ((L1(), LinearOperator(torch.neg, torch.clone, shape=(3, 3))), ValueError, "adjoint"),
        ((L1(torch.ones(5)), torch.eye(3)), ValueError, "g does not fit"),
        ((torch.eye(3), L1()), TypeError, "a pair"),
        ((L1(), "diff"), TypeError, "must be a matrix"),
    ],
)
def test_a_bad_term_is_named(term, error, words):
    with pytest.raises(error, match=rf"terms\[1\].*{words}"):
        minimize(None, torch.ones(3), terms=[(L1(), torch.diff), term])


def test_terms_refuse_the_other_methods_arguments():
    with pytest.raises(ValueError, match="terms go with"):
        minimize(None, torch.ones(3), terms=[(L1(), torch.diff)], equality=torch.sum)


@pytest.mark.parametrize(
    ("name", "ratio", "most"),
    [("denoise", 0.1, 350), ("deblur", 10, 700), ("impulses", 0.1, 3500), ("mri", 10, 500)],
)
def test_imaging_stops_by_itself_at_the_textbooks_answer(name, ratio, most):
    problem, shapes = imaging.PROBLEMS[name](32), set()
    result = problem.solve(callback=lambda at: shapes.add((at.x.shape, at.dual[-1].shape)))
    least = problem.objective(next(x for k, x in enumerate(problem.textbook(ratio)) if k == 3000))
    assert result.success
    assert result.evaluations.operator_products < 2 * most
    assert result.fun == pytest.approx(problem.objective(result.x), rel=1e-5)
    assert result.fun < least * (1 + 3e-4)
    assert shapes == {((32, 32), (2, 32, 32))}


def test_a_function_that_is_quadratic_only_near_the_start_is_solved():
    y = torch.tensor([0, 0, 9, 9], dtype=F64)

    def huber(x):
        return torch.nn.functional.huber_loss(x, y, reduction="sum", delta=2.0)

    result = minimize(huber, y, terms=[(GroupL1(5.0), torch.diff)], bounds=(None, 5))
    assert result.success
    assert result.fun == pytest.approx(28)


@pytest.mark.parametrize("as_map", [False, True])
def test_a_bound_beside_terms_can_be_learned(as_map):
    y, top = torch.tensor([2.0, -1.0, 0.2], dtype=F64), torch.tensor(0.5, requires_grad=True)
    limits = {"prox": Box(0, top)} if as_map else {"bounds": (0, top)}
    result = minimize(near(y), 0 * y, terms=[(L1(0.1), lambda x: x)], differentiable=True, **limits)
    result.x.sum().backward()
    assert top.grad.item() == pytest.approx(1)


@pytest.mark.parametrize("price", [math.inf, 1e16])
def test_a_forbidden_entry_stays_at_zero_on_a_simplex_and_in_the_gradient(price):
    costs = torch.tensor([[1, price, 2], [2, 1, 3], [3, 2, 1]], dtype=F64)
    columns = [(Box(1, 1), lambda x: x.sum(0))]
    result = minimize(costs, torch.zeros_like(costs), terms=columns, prox=prox.Simplex(dim=1))
    assert result.success
    assert result.fun == pytest.approx(3)

    total = torch.tensor(1.0, dtype=F64, requires_grad=True)
    options = {"terms": [(Box(total, total), torch.sum)], "bounds": (0, None)}
    result = minimize(costs[0], torch.zeros(3, dtype=F64), differentiable=True, **options)
    result.x[0].backward()
    assert total.grad.item() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_under_huge_costs_is_not_taken_for_an_optimum(seed):
    costs, least = assignment(seed, 1e16, share=0.3)
    costs, eye = costs.flatten(), torch.eye(costs.numel(), dtype=F64)
    loose = minimize(costs, 0 * costs, terms=[(Box(1, 1), MARGINS.T), (Box(0), eye)], max_iter=300)
    assert not loose.success
    held = minimize(costs, 0 * costs, terms=[(Box(1, 1), MARGINS.T)], bounds=(0, None))
    assert held.success
    assert held.fun == pytest.approx(least)


def test_a_complex_equality_is_a_ball_of_no_radius():
    samples = torch.tensor([1j, 2, 3], dtype=C128)
    with pytest.raises(TypeError, match=r"Ball\(0, center\)"):
        Box(samples, samples)
    result = minimize(None, 0 * samples, terms=[(Ball(0, samples), torch.fft.fft)])
    assert torch.allclose(result.x, torch.fft.ifft(samples), atol=1e-5)
