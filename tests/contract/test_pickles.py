"""Optimizers, results and maps that each release pickled whole still load, and work.

`pickles/<commit>.pickle` was written by running this file with that release installed.
"""

import pathlib
import pickle
import subprocess
import sys

import pytest
import torch

import torchprox
from torchprox import prox

RELEASES = [
    pathlib.Path(__file__).parent / "pickles" / f"{c}.pickle" for c in ("16bb8c0", "03e9485")
]
POINT = torch.tensor([2.0, -0.5], dtype=torch.float64)


def bowl(x):
    return (x - POINT).square().sum(-1)


def step(optimizer):
    x = optimizer.param_groups[0]["params"][0]

    def closure():
        if type(optimizer).__name__ == "ProximalMultipliers":
            return bowl(x), None, x.sum() - 9
        if type(optimizer).__name__ == "LevenbergMarquardt":
            return x - POINT
        optimizer.zero_grad()
        others = (group["params"][0].square().sum() for group in optimizer.param_groups[1:])
        (loss := bowl(x) + sum(others)).backward()
        return loss

    optimizer.step(closure)
    return x.detach()


def write(path):
    def zeros():
        return torch.zeros_like(POINT, requires_grad=True)

    names = "Extragradient LevenbergMarquardt ProximalBundle ProximalMultipliers ProximalPoint"
    kinds = [
        getattr(torchprox, n, None) for n in (*names.split(), "StochasticBundle", "TrustRegion")
    ]
    optimizers = [kind([zeros()]) for kind in kinds if kind]
    optimizers.append(
        torchprox.BAXG([zeros()], [zeros()], 1e-3 * POINT.diag(), dual_prox=prox.Box(0))
    )
    for optimizer in optimizers:
        step(optimizer)
    results = [torchprox.minimize(bowl, 0 * POINT), torchprox.find_zero(POINT.sub, POINT)]
    results.append(torchprox.moreau_envelope(bowl, POINT))
    if hasattr(torchprox, "Resolvent"):
        results.append(torchprox.minimize(bowl, torch.zeros(3, 2).double(), batched=True))
    maps = [prox.Box(0, 1), prox.Ball(), prox.Simplex(), prox.L1(0.3), prox.Halfspace([1.0, 2.0])]
    maps.append(prox.Affine([[1.0, 2.0]], [3.0]))
    saved = optimizers, results, [(own, own(POINT, 1.0)) for own in maps], torchprox.minimize
    pathlib.Path(path).write_bytes(pickle.dumps(saved))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_of_it_works(release):
    optimizers, results, maps, minimize = pickle.loads(release.read_bytes())
    assert len(optimizers) >= 7 and minimize is torchprox.minimize
    for optimizer in optimizers:
        for _ in range(300 if isinstance(optimizer, torchprox.StochasticBundle) else 60):
            x = step(optimizer)
        assert bowl(x) < 1e-2, type(optimizer)
    for result in results:
        assert torch.as_tensor(result.success).all() and bowl(result.x).max() < 1e-8
    for own, image in maps:
        torch.testing.assert_close(own(POINT, 1.0), image)


def test_a_pickle_may_be_what_first_imports_the_package():
    script = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", script, RELEASES[-1]], check=True)


if __name__ == "__main__":
    write(sys.argv[1])
