import copy
import pathlib
import pickle
import random

import pytest
import torch
from torch import nn

from tests.support.subjects import OPTIMIZERS, Subject, assert_identical, regression, through_disk

FIXTURES = pathlib.Path(__file__).with_name("checkpoints")
pytestmark = pytest.mark.parametrize("kind", OPTIMIZERS)


def trained(kind, steps, dtype=torch.float64, seed=0):
    model, loss = regression(dtype, seed)
    options = {"max_inner": 4} if kind == "multipliers" else {}
    return Subject(kind, model.parameters(), **options).run(loss, steps), loss


def load(subject, snapshot):
    for parameter, saved in zip(subject.params, snapshot[0]):
        parameter.data.copy_(saved)
    subject.optimizer.load_state_dict(snapshot[1])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("pause", [0, 5])
def test_resuming_is_bit_for_bit(kind, dtype, pause):
    pause *= 7 if kind.startswith("stochastic") else 1
    original, loss = trained(kind, pause, dtype)
    resumed, other_loss = trained(kind, 0, dtype, seed=5)
    snapshot = original.snapshot()
    load(resumed, snapshot)
    assert_identical(resumed.run(other_loss, 6).snapshot(), original.run(loss, 6).snapshot())
    assert_identical(snapshot, trained(kind, pause, dtype)[0].snapshot())  # nothing was shared


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_goes_on_bit_for_bit(kind, clone):
    def loss(subject):
        return lambda: sum((p - 0.5).cosh().sum() for p in subject.params[:4])

    original = trained(kind, 0)[0]
    twin = clone(original.run(loss(original), 2))
    assert_identical(twin.run(loss(twin), 3).snapshot(), original.run(loss(original), 3).snapshot())


def test_a_foreign_checkpoint_is_refused_with_nothing_changed(kind):
    subject = trained(kind, 2)[0]
    before = subject.snapshot()
    wider = nn.Sequential(nn.Linear(3, 6), nn.Linear(6, 2)).double()
    future = through_disk(before[1]) | {"format_version": before[1]["format_version"] + 1}
    groups = [{"params": group["params"]} for group in subject.optimizer.param_groups]
    for foreign, cause in [
        (Subject(kind, wider.parameters()).optimizer.state_dict(), "shape"),
        (torch.optim.Adam(groups).state_dict(), "another optimizer"),
        (future, "format version"),
    ]:
        with pytest.raises(ValueError, match=cause):
            subject.optimizer.load_state_dict(foreign)
        assert_identical(subject.snapshot(), before)


def damage(value, generator):
    while True:
        key = generator.choice(list(value) if isinstance(value, dict) else range(len(value)))
        child = value[key]
        if not (isinstance(child, (dict, list)) and child and generator.random() < 0.9):
            break
        value = child
    junk = [None, "junk", -3, 0.5, [], {}, torch.zeros(7), torch.ones(2, dtype=torch.int64)]
    if isinstance(child, torch.Tensor):
        junk += [child.reshape(1, -1), child * torch.nan, child.long(), child.to_sparse()]
    if generator.random() < 0.2:
        del value[key]
    else:
        value[key] = generator.choice(junk)


def test_a_damaged_checkpoint_loads_and_runs_or_changes_nothing(kind):
    subject, loss = trained(kind, 2)
    before, generator, refused = subject.snapshot(), random.Random(0), 0
    for _ in range(120):
        damaged = copy.deepcopy(before[1])
        damage(damaged, generator)
        try:
            subject.optimizer.load_state_dict(damaged)
        except ValueError as error:
            assert "Cannot load" in str(error)
            assert_identical(subject.snapshot(), before)
            refused += 1
        else:
            if not subject.optimizer.param_groups[0].get("lower_bound"):  # valid, but untrue
                subject.run(loss, 1)
            assert all(p.isfinite().all() for p in subject.params)
            load(subject, before)
    assert refused > 60


def test_every_released_format_still_loads_whole(kind):
    """These files never change. A new format gets new ones, and a migration from the old."""
    paths = sorted(FIXTURES.glob(f"*/{kind}.pt"))
    for path in paths:
        snapshot = torch.load(path, weights_only=True)
        subject, loss = trained(kind, 0, seed=5)
        load(subject, snapshot)
        if path == paths[-1]:  # the present format; tests/stochastic checks what migrates
            assert_identical(subject.snapshot(), snapshot)
        saved_loss = loss().item()
        subject.run(loss, 10)
        assert subject.optimizer.stats["iteration"] == 13
        assert loss() < saved_loss
    assert paths
