"""Programs with a known answer, in any units: every status must be true."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from problems.programs import planted
from tests.support.tally import succeeded, successes
from torchprox import Status

F32, F64 = torch.float32, torch.float64
TRUTH = {
    "optimal": Status.CONVERGED,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
}
SOLVERS = {
    "interior-point": lambda program: program.by_saddle(method="interior-point"),
    "primal-dual": lambda program: program.by_saddle(method="primal-dual", max_iter=40),
    "multipliers": lambda program: program.by_multipliers(max_evals=300),
}


def with_one_large_cost(program, factor):
    """One more variable, which could stand in for the first at a price that nobody would pay."""
    if factor <= 1 or program.P is not None:
        return program
    more = {
        "c": program.c.new_tensor([program.c[0] + 100 * factor]),
        "A_eq": program.A_eq[:, :1],
        "A_ub": program.A_ub[:, :1],
        "lower": torch.zeros(1),
        "upper": program.c.new_tensor([torch.inf if program.upper[0] == torch.inf else 0]),
    }
    joined = {key: torch.cat([getattr(program, key), part], -1) for key, part in more.items()}
    return type(program)(**{**vars(program), **joined})


@pytest.mark.parametrize("dtype", [F64, F32])
@pytest.mark.parametrize("kind", TRUTH)
@pytest.mark.parametrize("solver", SOLVERS)
@successes(lambda kind, **_: 9 * (kind == "optimal"))
@settings(max_examples=12)
@example(seed=9106, quadratic=False)  # multipliers that drift far while x creeps along a ray
@given(seed=st.integers(0, 10**6), quadratic=st.booleans())
def test_every_status_is_true_in_any_units(solver, kind, dtype, seed, quadratic):
    random, most = np.random.RandomState(seed), 20 if dtype == F64 else 10
    row, column, cost, price = 2.0 ** random.randint(-most, most + 1, 4)  # exact in float32
    program = with_one_large_cost(planted(seed, kind, quadratic=quadratic), price)
    A, b = program.rows
    rows, columns = torch.ones_like(b), torch.ones_like(program.c)
    rows[random.randint(len(rows))], columns[random.randint(len(columns))] = row, column
    result = SOLVERS[solver](program.in_units(rows, columns, cost).to(dtype))

    if solver == "interior-point" or result.status in TRUTH.values():
        assert result.status is TRUTH[kind]
    if succeeded(result):
        x, accuracy = result.x.double() * columns, 1e-4 if dtype == F64 else 1e-2
        excess = A @ x - b
        excess[len(program.b_eq) :].clamp_(min=0)
        assert (excess.abs() <= accuracy * (1 + A.abs() @ x.abs())).all()
        assert ((program.lower <= x) & (x <= program.upper)).all()
        assert abs(program.objective(x) - program.optimum) <= accuracy * (10 + abs(program.optimum))


@pytest.mark.parametrize("method", ["interior-point", "primal-dual"])
@pytest.mark.parametrize("seed", range(3))
def test_the_reported_rays_are_farkas_certificates(method, seed):
    program = planted(seed, "infeasible").in_random_units(100, seed)
    (A, b), y = program.rows, program.by_saddle(method=method).info["ray"]
    pull = y @ A
    pull[pull.abs() < 1e-8 * (y.abs() @ A.abs())] = 0
    least = (pull * torch.where(pull > 0, program.lower, program.upper))[pull != 0].sum()
    assert y[len(program.b_eq) :].min() >= 0
    assert least > y @ b

    program = planted(seed, "unbounded").in_random_units(100, seed)
    (A, b), ray = program.rows, program.by_saddle(method=method).info["ray"]
    assert program.c @ ray < 0
    assert (A @ ray <= 1e-8 * (A.abs() @ ray.abs())).all()
    assert not (
        ((ray < 0) & program.lower.isfinite()) | ((ray > 0) & program.upper.isfinite())
    ).any()


@pytest.mark.parametrize(("method", "ceiling"), [("interior-point", 150), ("primal-dual", 4000)])
def test_larger_programs_in_random_units_need_few_products(method, ceiling):
    products = []
    for seed in range(4):
        program = planted(seed, n=100, equalities=20, inequalities=30).in_random_units(1e3, seed)
        result = program.by_saddle(method=method, max_iter=500)
        assert result.success
        assert program.error(result.x) < 1e-5
        products.append(result.evaluations.operator_products)
    assert np.median(products) <= ceiling
