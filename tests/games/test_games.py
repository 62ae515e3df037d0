import statistics

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchprox
from problems.games import GAMES
from tests.support.tally import succeeded, successes
from torchprox import Extragradient, ProximalPoint, Resolvent, Status, find_zero, minimax, prox

F64 = torch.float64


@pytest.mark.parametrize("name", GAMES)
def test_every_start_is_solved_within_a_ceiling_on_calls(name):
    game, calls = GAMES[name], []
    for start in game.starts(20):
        result = minimax(game.fun, *start, max_evals=500)
        assert result.success
        assert (result.x.item(), result.dual.item()) == pytest.approx(game.zero, abs=1e-3)
        calls.append(result.evaluations.values)
    assert statistics.median(calls) <= 60


def test_a_linear_operator_in_100_dimensions_matches_a_dense_solve():
    root, target = torch.randn(100, 100, dtype=F64), torch.randn(100, dtype=F64)
    matrix = root - root.T - 0.01 * torch.eye(100)
    result = find_zero(lambda x: matrix @ x - target, 0 * target)
    assert result.success
    torch.testing.assert_close(result.x, torch.linalg.solve(matrix, target))


@given(st.floats(0.5, 5), st.floats(0.1, 1.9))
def test_a_step_with_given_constants_is_the_relaxed_resolvent(gamma, relaxation):
    matrix, x0 = torch.tensor([[-0.1, 1], [-1, -0.1]], dtype=F64), torch.ones(2, dtype=F64)
    result = find_zero(matrix.mv, x0, gamma=gamma, relaxation=relaxation, max_iter=1)
    resolvent = torch.linalg.solve(torch.eye(2) + gamma * matrix, x0)
    torch.testing.assert_close(result.x, x0.lerp(resolvent, relaxation), rtol=0, atol=1e-6)


def test_the_theorems_window_is_sharp_and_enforced():
    matrix, x0 = torch.tensor([[-0.44, 1], [-1, -0.44]], dtype=F64), torch.ones(2, dtype=F64)
    rho = 0.44 / (1 + 0.44**2)
    edge = 2 * (1 - rho)
    assert find_zero(matrix.mv, x0, gamma=1.0, relaxation=0.9 * edge, rho=rho).success
    assert find_zero(matrix.mv, x0, gamma=1.0, relaxation=1.1 * edge, max_iter=30).x.norm() > 10
    assert find_zero(matrix.mv, x0, rho=rho).success
    with pytest.raises(ValueError, match="relaxation must be below"):
        find_zero(matrix.mv, x0, gamma=1.0, relaxation=1.1 * edge, rho=rho)
    with pytest.raises(ValueError, match="gamma must exceed rho"):
        find_zero(matrix.mv, x0, gamma=0.3, rho=rho)


@pytest.mark.parametrize("control", [None, [1, 0, 0], lambda count: (count + 1) % 2])
def test_cyclic_projections_are_a_special_case(control):
    sets, x = (
        [prox.Ball(1.0), prox.Halfspace([-1.0, -1.0], -1.3)],
        torch.tensor([3.0, -1.0], dtype=F64),
    )
    first = find_zero(sets, x, control=control, max_iter=1).x
    assert find_zero(sets, x, control=control).success
    for index in [0, 1] if control is None else [1, 0]:
        x = sets[index](x, 1.0)
    torch.testing.assert_close(first, x)


def test_a_common_zero_of_a_function_and_a_resolvent():
    operators = [
        lambda x: (x.sum() - 3).expand(2),
        lambda x, step: x.clamp(max=torch.tensor([1.0, 9])),
    ]
    result = find_zero(operators, torch.tensor([5.0, 0.0], dtype=F64))
    assert result.success
    assert result.x.tolist() == pytest.approx([1, 2], abs=1e-6)


def test_disjoint_sets_are_infeasible_and_a_partial_control_is_refused():
    sets, x0 = [prox.Ball(1.0), prox.Box(2, 3)], torch.zeros(2, dtype=F64)
    assert find_zero(sets, x0).status is Status.INFEASIBLE
    with pytest.raises(ValueError, match="every operator"):
        find_zero(sets, x0, control=[0])


def bilinear(kind, noise, groups=({}, {}), **options):
    x, y = (torch.ones(2, dtype=F64, requires_grad=True) for _ in range(2))
    optimizer = kind(
        [{"params": [x], **groups[0]}, {"params": [y], "maximize": True, **groups[1]}], **options
    )

    def step():
        coupling = 1 + noise * torch.randn(2)

        def closure():
            optimizer.zero_grad()
            (loss := (x * y * coupling).sum()).backward()
            return loss

        optimizer.step(closure)

    return x, y, step


def test_extragradient_is_korpelevichs_step_with_a_rate_per_group():
    x, y, step = bilinear(Extragradient, 0.0, ({}, {"lr": 0.5}), lr=0.1)
    step()
    assert (x[0].item(), y[0].item()) == pytest.approx((1 - 0.1 * 1.5, 1 + 0.5 * 0.9))


@pytest.mark.parametrize(
    ("kind", "options", "steps"),
    [
        (ProximalPoint, {}, 15),
        (Extragradient, {}, 100),
        (Extragradient, {"metric": "adam", "lr": 0.1}, 400),
    ],
)
def test_minibatch_games_converge_where_descent_ascent_spirals_out(kind, options, steps):
    x, y, step = bilinear(kind, 0.2, **options)
    for _ in range(steps):
        step()
    assert torch.cat([x, y]).norm() < 0.1


@pytest.mark.parametrize("operator", [lambda x: x * x - 2, lambda x: 2 - x])
@pytest.mark.parametrize("start", [-3.0, 0.5, 10.0])
def test_a_zero_that_repels_short_steps_is_found(operator, start):
    result = find_zero(operator, torch.tensor([start], dtype=F64))
    assert result.success
    assert operator(result.x).abs() <= 1e-8


def test_a_bilinear_game_beyond_a_short_krylov_basis_is_solved():
    matrix, ones = torch.randn(120, 120, dtype=F64), torch.ones(120, dtype=F64)
    result = minimax(lambda x, y: x @ matrix @ y, ones, ones, max_evals=6000)
    assert result.success
    assert result.x.norm() < 1e-4


def test_a_resolvent_by_name_warns_and_a_marked_one_does_not(recwarn):
    def toward_three(x, gamma=1.0):
        return (x + 3 * gamma) / (1 + gamma)

    start = torch.zeros(2, dtype=F64)
    marked = Resolvent(lambda *arguments: toward_three(*arguments))
    assert find_zero([marked, prox.Box(0)], start).x.tolist() == pytest.approx([3, 3])
    assert not recwarn
    with pytest.warns(UserWarning, match=r"named 'gamma'.*torchprox\.Resolvent"):
        assert find_zero(toward_three, start).x.tolist() == pytest.approx([3, 3])


@successes(18)
@given(st.integers(0, 10**6), st.integers(-10, 10))
def test_an_equation_in_other_units_gets_no_false_success(seed, exponent):
    torch.manual_seed(seed)
    root, units = torch.randn(3, dtype=F64), torch.tensor([1, 1, 10.0**exponent], dtype=F64)
    result = find_zero(lambda x: units * (x - root), root + torch.eye(3)[2], max_evals=200)
    assert not succeeded(result) or (result.x - root).abs().max() < 1e-6


def test_a_zero_in_large_units_is_certified():
    result = find_zero(lambda x: 1e12 * (x**3 + x - 3), torch.ones(1, dtype=F64))
    assert result.success
    assert (result.x**3 + result.x).item() == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer: torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5),
        lambda optimizer: torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.5**step),
    ],
)
def test_a_scheduler_scales_adams_default_and_asks_for_a_number_otherwise(schedule):
    x = torch.ones(1, requires_grad=True)
    with pytest.raises(ValueError, match=r"Extragradient\(groups, lr="):
        schedule(searching := Extragradient([x]))
    assert "initial_lr" not in searching.param_groups[0]

    optimizer = Extragradient([x], metric="adam")
    scheduler = schedule(optimizer)

    def closure():
        optimizer.zero_grad()
        (loss := x.square().sum()).backward()
        return loss

    for _ in range(3):
        optimizer.step(closure)
        scheduler.step()
    assert optimizer.stats["step_size"] == pytest.approx(1e-3 / 4)


def test_a_distant_zero_is_not_called_unbounded():
    result = find_zero(lambda x: x - 1e14, torch.zeros(1, dtype=F64))
    assert result.success
    assert result.x.item() == pytest.approx(1e14)


def test_reduce_on_plateau_cuts_the_step_that_backtracking_found():
    x = torch.ones(2, dtype=F64, requires_grad=True)
    optimizer = Extragradient([x])
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=11)
    group, sizes = optimizer.param_groups[0], []

    def closure():
        optimizer.zero_grad()
        (loss := 2 * x @ x).backward()
        return loss

    for _ in range(16):
        optimizer.step(closure)
        scheduler.step(1.0)
        sizes.append(optimizer.stats["step_size"])
    assert sizes[0] < sizes[12] == pytest.approx(0.7 / 4)
    assert [*sizes[13:], group["lr"]] == pytest.approx([0.35 / 4] * 4)

    group["lr"] = None  # back to backtracking
    optimizer.step(closure)
    assert group["lr"] == pytest.approx(0.7 / 4)


def test_a_step_that_does_not_move_shows_no_lr():
    """An `lr` of 0 would make a scheduler scale 0, and hide a user's own `lr = 0`."""
    x = torch.zeros(1, requires_grad=True)
    optimizer = Extragradient([x])

    def closure():
        optimizer.zero_grad()
        (loss := x @ x).backward()
        return loss

    optimizer.step(closure)
    assert optimizer.param_groups[0]["lr"] is None


def play(**options):
    return minimax(lambda x, y: x * y, torch.ones(()), torch.ones(()), max_iter=1, **options)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("betas", lambda: Extragradient([torch.ones(1, requires_grad=True)], betas=(0.5, 0.9))),
        ("betas", lambda: play(method="extragradient", betas=(0.5, 0.9))),
        ("gamma", lambda: play(method="extragradient", gamma=[1, 2])),
        ("rho", lambda: play(method="extragradient", rho=0.1)),
        ("lr", lambda: play(lr=0.1)),
        ("metric", lambda: play(metric="adam")),
        ("control", lambda: find_zero(torch.sinh, torch.ones(1), control=[0])),
    ],
)
def test_an_option_with_no_effect_warns_at_the_callers_line(name, call):
    with pytest.warns(UserWarning, match=f"^{name} has no effect") as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_defaults_and_effective_options_are_silent():
    assert play(tol=1e-3, gamma=2.0, relaxation=0.5, rho=0.1, betas=[0, 0.99]).iterations == 1
    assert play(method="extragradient", lr=0.1, metric="adam", betas=(0.5, 0.9)).iterations == 1
    assert find_zero([prox.Box(0), prox.Ball(1.0)], torch.ones(2), control=[1, 0]).success


@pytest.mark.parametrize("options", [{}, {"lr": 0.05}, {"metric": "adam", "lr": 0.01}], ids=str)
@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_extragradient_applies_each_groups_prox_and_certifies_with_it(options, scale):
    """x is pulled to (2, -2) within a box, and y to (1, 0.5, -1) on the simplex."""
    x, y = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (2, 3))
    groups = [
        {"params": [x], "prox": torchprox.prox.Box(-1, 3)},
        {"params": [y], "maximize": True, "prox": torchprox.prox.Simplex()},
    ]
    options = {"lr": options["lr"] / scale} if [*options] == ["lr"] else options
    optimizer = torchprox.Extragradient(groups, **options)

    def closure():
        optimizer.zero_grad()
        loss = (x - x.new_tensor([2, -2])).square().sum() - (
            y - y.new_tensor([1, 0.5, -1])
        ).square().sum()
        (scale * loss).backward()
        return scale * loss

    for _ in range(1200):
        optimizer.step(closure)
        assert y.sum().item() == pytest.approx(1)
        if optimizer.converged:
            break
    assert optimizer.converged or "metric" in options
    assert torch.cat([x, y]).tolist() == pytest.approx([2, -1, 0.75, 0.25, 0], abs=1e-3)
    assert optimizer.state_dict()["param_groups"][0]["prox"] is None


def test_a_huge_cost_that_a_map_holds_off_does_not_hide_the_other_entries():
    x, costs = torch.tensor([0, 0.5, 0.5], requires_grad=True), torch.tensor([1e7, 1, 2])
    optimizer = torchprox.Extragradient([{"params": [x], "prox": torchprox.prox.Simplex()}], 0.1)

    def closure():
        optimizer.zero_grad()
        (loss := costs @ x).backward()
        return loss

    for _ in range(20):
        optimizer.step(closure)
    assert optimizer.converged
    assert x.tolist() == pytest.approx([0, 1, 0], abs=1e-6)
