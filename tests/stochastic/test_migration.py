"""Checkpoints of the older formats load whole, and training goes on without a jump."""

import itertools
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import set_optimizer_state_dict
from torch.nn.utils import parameters_to_vector as to_vector

from tests.stochastic import version_2
from tests.stochastic.version_1 import FILE, advance, problem
from tests.support.subjects import assert_identical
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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("pause", version_2.PAUSES)
@pytest.mark.parametrize("load", [by_loading, by_assignment, from_a_distributed_checkpoint, None])
def test_format_2_keeps_every_entry_and_its_step_size(pause, load, tmp_path):
    saved, (weights, loss) = torch.load(version_2.FILE)[pause], version_2.small_problem()
    if load:
        load(optimizer := StochasticBundle(weights), weights, saved["optimizer"], tmp_path)
    else:
        optimizer = pickle.loads(saved["pickle"].numpy().tobytes())
        for weight, copied in zip(weights, optimizer.param_groups[0]["params"]):
            optimizer.state[weight] = optimizer.state.pop(copied)
        optimizer.param_groups[0]["params"] = weights
    originals = torch.load(version_2.FILE)[pause]["optimizer"]["state"].values()
    for old, new in zip(originals, optimizer.state_dict()["state"].values(), strict=True):
        assert_identical({key: new[key] for key in old}, old)

    for weight, value in zip(weights, saved["weights"]):
        weight.data.copy_(value)
    sizes = []
    for step in range(pause, pause + 20):
        ends = advance(optimizer, loss, [step])
        sizes.append(optimizer.stats["step_size"])
        if step == pause:
            start, ours, theirs = map(to_vector, (saved["weights"], ends, saved["next"]))
            assert (ours - theirs).norm() < 0.3 * (theirs - start).norm()  # by the new pull
    assert sizes[0] == pytest.approx(saved["step_size"], rel=0.01)
    assert 0.7 * sizes[0] < min(sizes)
    assert all(after < 2 * before for before, after in itertools.pairwise(sizes))


def test_format_2_goes_on_from_its_place_in_one_cycle():
    saved, (weights, loss) = torch.load(version_2.FILE)[300], version_2.small_problem()
    saved["optimizer"]["param_groups"][0].update(lr=0.05, peak_lr=0.05, max_lr=0.1)
    (optimizer := StochasticBundle(weights)).load_state_dict(saved["optimizer"])
    for weight, value in zip(weights, saved["weights"]):
        weight.data.copy_(value)
    advance(optimizer, loss, [300])
    assert optimizer.stats["step_size"] == pytest.approx(saved["step_size"] / 2, rel=0.01)
