"""Checkpoints and pickles of `BAXG` in format 1, as each of the first two releases wrote them.

A file holds, for each case, the parameters and the state dict after three steps, a pickle of the
optimizer, and the parameters after that release's fourth step. The files never change.
"""

import pathlib
import pickle

import pytest
import torch

from torchprox import BAXG, LinearOperator, prox

A = torch.arange(12.0, dtype=torch.float64).view(4, 3).square().sin()
CASES = {
    "eigen": {},
    "lanczos": {"inner": "lanczos"},
    "box": {"dual_prox": prox.Box(-0.2, 0.2)},
    "ball": {"dual_prox": prox.Ball(0.2)},
    "simplex": {"dual_prox": prox.Simplex(2.0), "method": "primal-dual"},
    "classic": {"method": "baxg-classic"},
    "extragradient": {"dual_prox": prox.L1(0.1), "method": "extragradient"},
    "mirror-prox": {"dual_prox": prox.Affine([[1.0, 1, 1]], [1.0]), "method": "mirror-prox"},
}
RELEASES = sorted(pathlib.Path(__file__).with_name("checkpoints").glob("*.pt"))


def make(case):
    w, v = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in A.shape)
    coupling = LinearOperator(A.mv, A.T.mv, shape=(4, 3)) if case == "classic" else A
    return BAXG([w], [v], coupling, **CASES[case])


def run(optimizer, steps):
    w, v = (group["params"][0] for group in optimizer.param_groups)

    def closure():
        optimizer.zero_grad()
        (value := (w - 1).cosh().sum() + v @ v / 2).backward()
        return value

    for _ in range(steps):
        optimizer.step(closure)
    return torch.cat([w, v]).detach()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_a_released_checkpoint_goes_on_where_it_stopped(path, case):
    saved, loaded = torch.load(path, weights_only=True)[case], make(case)
    for group, part in zip(loaded.param_groups, saved["before"].split([4, 3])):
        group["params"][0].data.copy_(part)
    loaded.load_state_dict(saved["state"])
    old, new = saved["state"]["state"][0], loaded.state_dict()["state"][0]
    assert torch.equal(new["largest_norms"][1:], old["largest"])
    assert new["operator_norm"] == old["norm"]

    after = run(loaded, 1)
    assert loaded.stats["iteration"] == 4
    # Their inner solves, or their step sizes, differ between releases.
    inexact = case in ("lanczos", "ball", "simplex")
    step = (saved["after"] - saved["before"]).norm()
    assert (after - saved["after"]).norm() <= (0.5 if inexact else 1e-9) * step
    copy = pickle.loads(pickle.dumps(pickle.loads(saved["pickle"].numpy().tobytes())))
    assert torch.equal(run(copy, 1), after)


def test_a_damaged_checkpoint_of_format_1_is_refused():
    state = torch.load(RELEASES[0], weights_only=True)["eigen"]["state"]
    del state["state"][0]["marked_sizes"]
    with pytest.raises(ValueError, match="Cannot load"):
        make("eigen").load_state_dict(state)
