"""Checkpoints of format version 1 load whole, and training goes on without a jump."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import set_optimizer_state_dict

from tests.stochastic.version_1 import FILE, advance, problem
from torchprox import StochasticBundle


def by_loading(optimizer, weights, saved, folder):
    optimizer.load_state_dict(saved)


def by_assignment(optimizer, weights, saved, folder):
    """As ZeroRedundancyOptimizer loads."""
    optimizer.param_groups[0].update(saved["param_groups"][0], params=weights)
    optimizer.state.update({weight: saved["state"][i] for i, weight in enumerate(weights)})


def by_unpickling(optimizer, weights, saved, folder):
    group = {**saved["param_groups"][0], "params": weights}
    del group["format_version"], group["optimizer"]
    state = [(weight, saved["state"][i]) for i, weight in enumerate(weights)]
    optimizer.__setstate__(
        {"defaults": optimizer.defaults, "param_groups": [group], "state": state}
    )


def from_a_distributed_checkpoint(optimizer, weights, saved, folder):
    names = [str(index) for index in range(len(weights))]
    groups = [{**saved["param_groups"][0], "params": names}]
    state = dict(zip(names, saved["state"].values()))
    dcp.save({"optimizer": {"state": state, "param_groups": groups}}, checkpoint_id=folder)
    dcp_to_torch_save(folder, folder / "whole.pt")
    whole = torch.load(folder / "whole.pt")["optimizer"]
    set_optimizer_state_dict(nn.ParameterList(weights), optimizer, whole)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "load", [by_loading, by_assignment, by_unpickling, from_a_distributed_checkpoint]
)
def test_the_next_step_is_the_one_that_the_old_release_took(load, tmp_path):
    saved, (weights, loss) = torch.load(FILE), problem()
    optimizer = StochasticBundle(weights)
    size = saved["optimizer"]["state"][0]["unit"].item()
    load(optimizer, weights, saved["optimizer"], tmp_path)
    for weight, value in zip(weights, saved["weights"]):  # after the optimizer, as some loops do
        weight.data.copy_(value)
    steps = zip(saved["weights"], advance(optimizer, loss, [40]), saved["next"])
    for index, (start, *ends) in enumerate(steps):
        ours, theirs = ((end - start).flatten() for end in ends)
        if index in (0, 3):  # the new format cuts their factors differently
            assert torch.cosine_similarity(ours, theirs, 0) > 0.75
            assert ours.norm() < 1.5 * theirs.norm()
        else:
            assert (ours - theirs).norm() < 0.01 * theirs.norm()
    assert optimizer.stats["iteration"] == 41
    assert optimizer.stats["step_size"] == pytest.approx(size)
    before = loss(999).item()
    advance(optimizer, loss, range(41, 100))
    assert loss(999) < before


def test_a_basis_that_still_fits_is_kept_bit_for_bit():
    saved, (weights, _) = torch.load(FILE)["optimizer"], problem()
    optimizer = StochasticBundle(weights)
    optimizer.load_state_dict(saved)
    for index, side in [(0, "left"), (1, "right"), (2, "left"), (2, "right")]:
        for key in (f"{side}_basis", f"{side}_covariance"):
            assert torch.equal(optimizer.state[weights[index]][key], saved["state"][index][key][0])


def test_another_models_old_checkpoint_is_refused():
    optimizer = StochasticBundle(problem()[0][::-1])
    with pytest.raises(ValueError, match="shapes"):
        optimizer.load_state_dict(torch.load(FILE)["optimizer"])
    assert not optimizer.state
