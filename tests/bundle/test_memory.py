import pytest
import torch

from reporting import peak_bytes
from torchprox import minimize
from torchprox.bundle.cuts import default_size


@pytest.mark.parametrize(("metric", "vectors"), [("scalar", 10), ("bfgs", 90)])
def test_memory_is_the_bundle_and_a_few_vectors(metric, vectors):
    size = 50_000
    target, x0 = torch.randn(size), torch.zeros(size)

    def black_box(x):
        offset = x.detach() - target
        return torch.linalg.vector_norm(offset, 1), offset.sign_()

    peak = peak_bytes(lambda: minimize(black_box, x0, bundle_size=8, max_evals=60, metric=metric))
    assert 8 * 4 * size < peak <= (8 + vectors) * 4 * size + 10_000


def test_the_default_size_adapts():
    assert [default_size(n) for n in (10, 10**6, 10**7)] == [96, 67, 10]
