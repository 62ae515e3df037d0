import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchprox import prox

ROWS = torch.tensor([[1.0, 2, 0, 0, 1, 0], [2, 4, 0, 0, 2, 0], [0, 1, 1, 0, 0, 3]])
MAPS = {
    "box": (prox.Box(-0.5, torch.arange(3.0)), lambda x: x.min() >= -0.5 and x[:, 0].max() <= 0),
    "ball": (prox.Ball(2.0, 1.0), lambda x: (x - 1).norm() <= 2 + 1e-9),
    "balls": (prox.Ball(dim=0), lambda x: x.norm(dim=0).max() <= 1 + 1e-9),
    "simplex": (prox.Simplex(2.0), lambda x: x.min() >= 0 and abs(x.sum() - 2) < 1e-9),
    "simplices": (prox.Simplex(dim=0), lambda x: x.min() >= 0 and (x.sum(0) - 1).norm() < 1e-9),
    "totals": (
        prox.Simplex(torch.tensor([0.5, 4]), dim=1),
        lambda x: x.min() >= 0 and (x.sum(1) - torch.tensor([0.5, 4])).norm() < 1e-9,
    ),
    "l1 ball": (prox.L1Ball(9.0), lambda x: x.abs().sum() <= 9 + 1e-9),
    "l1 balls": (
        prox.L1Ball(torch.tensor([0, 2, torch.inf]), dim=0),
        lambda x: (x.abs().sum(0)[:2] <= torch.tensor([0, 2.0]).double() + 1e-9).all(),
    ),
    "nuclear": (
        prox.NuclearNorm(0.7),
        lambda x: torch.isclose(prox.NuclearNorm(2).value(x), 2 * x.norm("nuc")),
    ),
    "halfspace": (prox.Halfspace(torch.ones(2, 3), -1), lambda x: x.sum() <= -1 + 1e-9),
    "affine": (
        prox.Affine(ROWS, [1, 2, 0]),
        lambda x: abs(ROWS[0].double() @ x.view(6) - 1) < 1e-9,
    ),
    "l1": (prox.L1(0.7), lambda x: torch.isclose(prox.L1(0.7).value(x), 0.7 * x.abs().sum())),
    "groups": (
        prox.GroupL1(torch.tensor([0.5, 2])),
        lambda x: torch.isclose(prox.GroupL1(2.0).value(x), 2 * x.norm(dim=1).sum()),
    ),
}


@pytest.mark.parametrize("name", MAPS)
@given(st.integers(0, 10**6), st.floats(0.1, 5))
def test_the_image_is_feasible_and_meets_the_optimality_inequality(name, seed, step):
    torch.manual_seed(seed)
    apply, holds = MAPS[name]
    x = 3 * torch.randn(2, 3, dtype=torch.float64)
    image = apply(x, step)
    assert holds(image)
    for scale in torch.logspace(-3, 1, 20):
        other = apply(image + scale * torch.randn_like(x), 1e-9)
        rise = step * (apply.value(other) - apply.value(image))
        assert ((x - image) * (other - image)).sum() <= rise + 1e-9


@pytest.mark.parametrize(
    "make",
    [
        lambda: prox.Box(1, 0),
        lambda: prox.Ball(-1),
        lambda: prox.Simplex(0),
        lambda: prox.Halfspace(torch.zeros(2)),
        lambda: prox.Affine(ROWS, [1, 1, 0]),
        lambda: prox.L1(-1),
        lambda: prox.L1Ball(-1),
        lambda: prox.NuclearNorm(-1),
        lambda: prox.NuclearNorm()(torch.ones(3)),
        lambda: prox.Simplex(torch.tensor([1.0, 0.0]), dim=0),
        lambda: prox.Simplex(torch.ones(3))(torch.ones(3)),
        lambda: prox.Simplex(torch.ones(3), dim=1)(torch.ones(2, 3)),
        lambda: prox.GroupL1(float("nan")),
    ],
)
def test_an_empty_set_or_a_negative_weight_is_refused(make):
    with pytest.raises(ValueError, match=r"needs|must be|no solution"):
        make()


def test_each_slice_gets_its_own_radius():
    radii = torch.tensor([1.0, 2.0])
    torch.testing.assert_close(prox.Ball(radii, dim=1)(torch.full((2, 2), 9.0)).norm(dim=1), radii)


def test_an_integer_point_is_refused_not_rounded():
    with pytest.raises(TypeError, match="floating-point"):
        prox.Box(0.5, 1.5)(torch.arange(3))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.complex64])
def test_the_nuclear_norm_shrinks_each_matrix_by_its_own_weight(dtype):
    matrices = torch.tensor([[0, 3.0], [-1, 0]]).to(dtype).expand(2, 2, 2)
    image = prox.NuclearNorm(torch.tensor([0.25, 1]))(matrices, 2.0)
    expected = torch.tensor([[[0, 2.5], [-0.5, 0]], [[0, 1], [0, 0]]]).to(dtype)
    torch.testing.assert_close(image, expected)
    assert prox.NuclearNorm()(matrices / 0).isnan().all()


def test_the_l1_ball_keeps_inner_points_and_gives_exact_zeros():
    x = torch.tensor([[0.2, -0.3, 0.1], [3, -2.5, 0.1]])
    assert torch.equal(prox.L1Ball(dim=1)(x), torch.stack([x[0], torch.tensor([0.75, -0.25, 0])]))
