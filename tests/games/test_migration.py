"""Checkpoints and pickles that the two releases wrote go on where they stopped.

`format_1_<commit>.pt` was written by running this file with that release installed.
"""

import copy
import pathlib
import pickle
import sys

import pytest
import torch

from torchprox import Extragradient, ProximalMultipliers, ProximalPoint

KINDS = {
    "proximal-point": (ProximalPoint, {}),
    "backtracking": (Extragradient, {}),
    "adam": (Extragradient, {"metric": "adam", "betas": (0.5, 0.9)}),
    "multipliers": (ProximalMultipliers, {"curvature": "finite-difference"}),
    "given-gamma": (ProximalMultipliers, {"gamma": 30.0}),
}
RELEASES = sorted(pathlib.Path(__file__).parent.glob("format_1_*.pt"))


def build(kind):
    x, y = (torch.tensor([value], dtype=torch.float64, requires_grad=True) for value in (2.0, 3.0))
    optimizer, options = KINDS[kind]
    role = {} if optimizer is ProximalMultipliers else {"maximize": True}
    return optimizer([{"params": [x]}, {"params": [y], **role}], **options)


def run(optimizer, steps):
    x, y = (group["params"][0] for group in optimizer.param_groups)

    def closure():
        if isinstance(optimizer, ProximalMultipliers):
            return 5 * (x * x + y * y), (x + y - 1) / 2, None
        optimizer.zero_grad()
        (loss := x * y + x**4 / 20).backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return torch.cat([x, y]).detach()


def write(path):
    saved = {}
    for kind in KINDS:
        point = run(optimizer := build(kind), 2)
        saved[kind] = point, copy.deepcopy(optimizer.state_dict()), pickle.dumps(optimizer)
        saved[kind] += (run(optimizer, 3),)
    torch.save(saved, path)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
@pytest.mark.parametrize("kind", KINDS)
def test_a_released_checkpoint_and_pickle_go_on(release, kind):
    point, checkpoint, pickled, later = torch.load(release, weights_only=True)[kind]
    loaded = build(kind)
    for group, value in zip(loaded.param_groups, point):
        group["params"][0].data.fill_(value)
    loaded.load_state_dict(checkpoint)
    for optimizer in loaded, pickle.loads(pickled):
        if isinstance(optimizer, ProximalMultipliers):
            # With no relaxation y_n is the last half step, which format 1 also held unscaled.
            center = optimizer.state_dict()["state"][0]["dual_center"]
            assert center == pytest.approx(optimizer.multipliers.tolist(), rel=1e-12)
            assert run(optimizer, 30).tolist() == pytest.approx([0.5, 0.5], abs=1e-5)
            assert optimizer.multipliers.item() == pytest.approx(-10, abs=1e-4)
        else:
            torch.testing.assert_close(run(optimizer, 3), later, rtol=1e-6, atol=0)
            assert optimizer.stats["iteration"] == 5
            optimizer.add_param_group({"params": [torch.ones(1, requires_grad=True)]})


@pytest.mark.parametrize("damage", [0.0, None, "junk"])
def test_a_damaged_scale_in_format_1_is_refused(damage):
    checkpoint = torch.load(RELEASES[-1], weights_only=True)["multipliers"][1]
    checkpoint["state"][0]["subproblem/loss_scale"] = damage
    with pytest.raises(ValueError, match="Cannot load"):
        build("multipliers").load_state_dict(checkpoint)


if __name__ == "__main__":
    write(sys.argv[1])
