"""Sparse programs: their Hessians from products, the factor's cost, and HiGHS's answers."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional as F

from problems.sparse_programs import banded, from_mps, transport
from programs_sparse import by_highs, by_piqp
from torchprox import Status, minimize
from torchprox.numerics import interior_point
from torchprox.numerics.adjoints import with_quick_adjoints
from torchprox.numerics.sparse_hessian import sparse_from_products
from torchprox.prox import L1

F64 = torch.float64


@pytest.fixture
def no_dense_factor(monkeypatch):
    monkeypatch.delattr(interior_point.InteriorPoint, "_make_system")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(1, 6), st.booleans())
def test_a_sparse_matrix_is_found_in_few_products(dtype, seed, degree, has_full_row):
    size, calls = 2000, []
    matrix = scipy.sparse.random(size, size, degree / size, random_state=seed).tolil()
    if has_full_row:
        matrix[seed % size] = np.arange(size) / size
    matrix = (matrix + matrix.T).tocsr().astype(dtype)

    def product(v):
        calls.append(None)
        return (matrix @ v.astype(dtype)).astype(float)

    found = sparse_from_products(product, size, np.finfo(dtype).eps, 1e5)
    assert abs(found - matrix).max() < 1e3 * np.finfo(dtype).eps
    assert len(calls) < 500


def test_a_dense_matrix_is_given_up_at_once():
    matrix, calls = np.ones((300, 300)), []
    assert sparse_from_products(lambda v: calls.append(v) or matrix @ v, 300, 1e-16, 9000) is None
    assert len(calls) <= 5


@pytest.mark.usefixtures("no_dense_factor")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("make", "size", "peer"), [(banded, 3000, by_piqp), (transport, 110, by_highs)]
)
def test_a_sparse_program_gets_the_peers_answer(make, size, peer, seed):
    program = make(size, seed)
    result = program.solve()
    assert (result.status, result.info["method"]) == (Status.CONVERGED, "interior-point")
    assert result.fun == pytest.approx(program.value(peer(program)), rel=1e-5)
    assert program.violation(result.x.numpy()) < 1e-6
    assert result.evaluations.hessian_products < 100


@pytest.mark.usefixtures("no_dense_factor")
def test_an_infeasible_sparse_program_has_a_ray():
    program = banded(3000)
    program.row_lower[7] = program.row_upper[7] = 100
    result = program.solve()
    assert result.status is Status.INFEASIBLE
    assert result.info["ray"][0].abs().argmax() == 7


@pytest.mark.usefixtures("no_dense_factor")
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_sparse_function_is_factored_too(dtype):
    y = torch.randn(30, dtype=dtype).repeat_interleave(100) + 0.1 * torch.randn(3000)
    result = minimize(lambda x: (x - y).square().sum() / 2, y, terms=[(L1(2.0), torch.diff)])
    assert (result.status, result.info["method"]) == (Status.CONVERGED, "interior-point")
    tension = (result.x - y).double().cumsum(0)[:-1]  # the taut string
    jumps = result.x.diff().abs() > 1e-2
    assert tension.abs().max() < 2.01
    assert (tension[jumps] * result.x.diff()[jumps].sign()).min() > 1.99


def test_a_factor_that_would_fill_in_is_not_formed(monkeypatch):
    monkeypatch.delattr("qdldl.Solver")
    A = scipy.sparse.random(20000, 40000, 2e-4, random_state=np.random.default_rng(0))
    ones = torch.ones(40000, dtype=F64)
    result = minimize(ones, ones, terms=[(L1(), A)], bounds=(1, 2), max_iter=1)
    assert result.info["method"] == "primal-dual"


def test_an_mps_file_is_read(tmp_path):
    (path := tmp_path / "small.mps").write_text(
        "NAME small\nROWS\n N cost\n G row\nCOLUMNS\n x cost 1 row 1\n y row 1\nRHS\n b row 4\n"
        "QUADOBJ\n x x 2\n x y 1\n y y 2\nENDATA\n"
    )
    assert from_mps(path).solve().x.tolist() == pytest.approx([1.5, 2.5], abs=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, w: F.conv2d(x, w, padding=1),
        lambda x, w: F.conv2d(x, w[..., :2], None, 1, (2, 0)),
        lambda x, w: F.conv2d(x, w[:, :1], padding="same", groups=2),
        lambda x, w: F.conv2d(x, w, stride=2),
        lambda x, w: F.conv1d(x[:, 0], w[:, :, 0], padding="valid"),
        lambda x, w: w.view(6, 6).to_sparse() @ x[0],
    ],
)
def test_quick_adjoints_give_autograds_derivatives(function):
    x, w = torch.randn(2, 6, 6, dtype=F64), torch.randn(2, 2, 3, 3, dtype=F64)
    quick = with_quick_adjoints(lambda x: function(x, w))
    torch.testing.assert_close(quick(x), function(x, w))
    assert torch.autograd.gradcheck(quick, x.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(quick, x, fast_mode=True)
