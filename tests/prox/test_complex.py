"""On complex tensors, a map is that of the same function of the real and imaginary parts."""

import pytest
import torch

from torchprox import minimize, prox

C = torch.complex128
GENERATOR = torch.Generator().manual_seed(0)
NORMAL, MATRIX = (torch.randn(s, dtype=C, generator=GENERATOR) for s in ((3, 4), (2, 12)))
MAPS = [
    prox.L1(0.7),
    prox.GroupL1(1.5, dim=0),
    prox.NuclearNorm(1.0),
    prox.Ball(1.0, 1 + 1j),
    prox.L1Ball(2.0),
    prox.Halfspace(NORMAL, -50.0),
    prox.Affine(MATRIX, [1j, 2]),
    prox.Affine(MATRIX.real, [1, 2]),
]


@pytest.mark.parametrize("p", MAPS, ids=lambda p: type(p).__name__)
def test_no_allowed_point_is_better_than_the_image(p):
    x = torch.randn(3, 4, dtype=C)
    image = p(x, 0.5)

    def objective(y):
        return p.value(y) + (y - x).abs().square().sum()

    assert (image - x).abs().max() > 0.1
    for other in image + 1e-2 * torch.randn(50, 3, 4, dtype=C):
        assert objective(p(other, 0.0)) >= objective(image) - 1e-12


def test_complex_sets_hold_their_images():
    x = torch.randn(3, 4, dtype=C)
    assert (NORMAL.conj() * MAPS[5](x)).real.sum().item() == pytest.approx(-50)
    assert (MATRIX @ MAPS[6](x).flatten()).tolist() == pytest.approx([1j, 2])


@pytest.mark.parametrize("batched", [False, True])
def test_a_lasso_shrinks_the_modulus_and_has_its_gradient(batched):
    y = torch.tensor([[3 + 4j, 0.3 - 0.1j]], dtype=C)
    weight = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    result = minimize(
        lambda x: torch.view_as_real(x - y).square().sum((1, 2)) / 2,
        0 * y,
        prox=prox.L1(weight),
        batched=batched,
        differentiable=True,
    )
    assert result.x[0].tolist() == pytest.approx([2.4 + 3.2j, 0], abs=1e-6)
    result.x.real.sum().backward()
    assert weight.grad.item() == pytest.approx(-0.6)


@pytest.mark.parametrize("p", [prox.Box(0, 1), prox.Simplex()])
def test_an_ordered_set_refuses_complex_numbers(p):
    with pytest.raises(TypeError, match="needs real numbers"):
        p(NORMAL)
