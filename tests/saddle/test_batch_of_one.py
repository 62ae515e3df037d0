"""One problem and a batch share their steps, their optimality test and their rays."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from problems.programs import planted
from tests.layers.problems import programs
from torchprox import Status, prox, solve_saddle
from torchprox.numerics.interior_point import InteriorPoint

F64 = torch.float64


def both(f, A, h, w0, v0, **options):
    """The single call, and a batch of one."""
    single = solve_saddle(f, A, h, w0, v0, **options)
    rows = (lambda w: f(w[0])[None]) if callable(f) else f
    return single, solve_saddle(rows, A, h, w0[None], v0[None], batched=True, **options)


@pytest.mark.parametrize("kind", ["optimal", "infeasible", "unbounded"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), quadratic=st.booleans())
def test_a_program_gets_the_same_status_and_value(kind, seed, quadratic):
    p = planted(seed, kind, quadratic=quadratic).in_random_units(100, seed)
    A, b = p.rows
    floor = torch.zeros_like(b).masked_fill(torch.arange(len(b)) < len(p.b_eq), -torch.inf)
    boxes = {"primal_prox": prox.Box(p.lower, p.upper), "dual_prox": prox.Box(floor)}
    single, batch = both(p.objective, A.T, b, p.start, 0 * b, **boxes)
    expected = Status.CONVERGED if kind == "optimal" else Status(kind)
    assert [single.status] == batch.status == [expected]
    if kind == "optimal":
        assert batch.fun.item() == pytest.approx(single.fun, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_strictly_convex_program_takes_the_same_steps(seed, monkeypatch):
    Q, p, A, b, answer = (own[0] for own in programs(1, 8, 6, seed))
    points, step = {1: [], 2: []}, InteriorPoint.step

    def noting(solver, point):
        points[point.z.ndim].append(solver.inside(point).flatten())
        return step(solver, point)

    monkeypatch.setattr(InteriorPoint, "step", noting)
    single, batch = both(lambda w: w @ (Q @ w / 2 + p), A, b, 0 * p, 0 * b, dual_prox=prox.Box(0))
    assert len(points[1]) > 3
    assert_close(points[2], points[1], rtol=1e-6, atol=1e-6)
    assert_close((batch.x[0], batch.dual[0]), (single.x, single.dual), rtol=0, atol=1e-7)
    assert_close(single.x, answer, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("primal_prox", "costs", "limit", "status"),
    [
        (prox.Simplex(), 0.0, 1.5, Status.INFEASIBLE),
        (prox.Ball(), 0.0, 1.42, Status.INFEASIBLE),
        (prox.Ball(), 1.0, 1.41, Status.CONVERGED),
        (prox.L1(0.5), 1.0, 1.0, Status.UNBOUNDED),
        (prox.L1(1.1), 1.0, 1.0, Status.CONVERGED),
    ],
)
def test_any_map_gets_the_same_status(primal_prox, costs, limit, status):
    c, b = costs * torch.tensor([1, -1], dtype=F64), torch.tensor([limit], dtype=F64)
    single, batch = both(
        c, torch.ones(2, 1), b, 0 * c, 0 * b, primal_prox=primal_prox, max_iter=500
    )
    assert [single.status] == batch.status == [status]


def test_a_function_that_is_linear_only_near_the_start_has_no_ray():
    def f(w):
        return -w[0] + (w[0] - 1e4).relu() ** 2 + w[1] ** 2

    zero = torch.zeros(2, dtype=F64)
    for result in both(f, torch.tensor([[0], [1.0]]), 1 + zero[:1], zero, zero[:1]):
        assert result.success
        assert result.x.flatten().tolist() == pytest.approx([1e4 + 0.5, 1])


def test_the_last_steps_of_a_batch_leave_out_the_problems_that_are_done(monkeypatch):
    Q, p, A, b, answer = programs(64, 6, 8)
    sizes, step = [], InteriorPoint.step
    monkeypatch.setattr(
        InteriorPoint,
        "step",
        lambda solver, point: sizes.append(len(point.z)) or step(solver, point),
    )

    def solve():
        problem = lambda w: ((Q @ w[..., None])[..., 0] / 2 + p).mul(w).sum(1), A, b, 0 * p, 0 * b
        return solve_saddle(*problem, dual_prox=prox.Box(0), batched=True)

    result = solve()
    assert sizes[0] == 64 and sizes[-1] == 8
    assert_close(result.x, answer, rtol=0, atol=1e-6)
    monkeypatch.setattr("torchprox.saddle.batched._STRAGGLERS", 100)
    whole = solve()
    assert sizes[-1] == 64
    assert_close((result.x, result.iterations), (whole.x, whole.iterations), rtol=0, atol=1e-10)
