"""StochasticBundle under the wrappers that shard or reach inside an optimizer."""

import pytest
import torch

from tests.frameworks.wrapper_ranks import FLATTENED, LAYOUTS, Run, averages
from tests.support.processes import launch, results
from tests.support.versions import needs_fsdp_on_cpu

pytestmark = [pytest.mark.filterwarnings("ignore"), needs_fsdp_on_cpu]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    module = "tests.frameworks.wrapper_ranks"
    return {count: launch(module, tmp_path_factory.mktemp("ranks"), count) for count in LAYOUTS}


@pytest.mark.parametrize(("count", "layout"), [(n, name) for n in LAYOUTS for name in LAYOUTS[n]])
def test_a_sharded_run_follows_one_process_and_its_checkpoint_resumes(folders, count, layout):
    expected = Run().train(12)
    for straight, resumed in results(folders[count], layout):
        torch.testing.assert_close(straight, expected)
        assert torch.equal(resumed, straight)
    torch.testing.assert_close(Run().load(folders[count] / layout, FLATTENED).train(6), expected)


@pytest.mark.parametrize(
    ("count", "layout"), [(n, k) for n in LAYOUTS for k in [None, *LAYOUTS[n]]]
)
def test_averages_are_those_of_one_process_under_ddp_and_sharding(folders, count, layout):
    for (live, averaged, again), _ in (found := results(folders[count], ("averages", layout))):
        assert torch.equal(live, again)
        assert not torch.allclose(live, averaged)
    torch.testing.assert_close(list(found), [averages(None)] * count)


def test_all_ranks_notice_a_clamp_as_one_process_does(folders):
    weights, edited = Run().train_clamped(30)
    assert edited > 0.5
    torch.testing.assert_close(list(results(folders[2], "clamped")), [(weights, edited)] * 2)


def test_all_ranks_tell_a_random_start_from_a_trained_one(folders):
    assert list(results(folders[2], "random_starts")) == [[1, 0]] * 2


def test_zero_redundancy_optimizer_resumes_bit_for_bit(folders):
    for before, straight, resumed in results(folders[2], "zero_redundancy"):
        assert (straight != before).all()
        assert torch.equal(resumed, straight)


def test_replicas_share_the_refreshes(folders):
    (first, own), (second, others) = results(folders[2], "shared_refreshes")
    assert torch.equal(first, second)
    torch.testing.assert_close(first, Run().train(12))
    bases = sum(
        value[..., 0, 0].numel()
        for state in Run().optimizer.state_dict()["state"].values()
        for key, value in state.items()
        if key.endswith("basis")
    )
    assert own + others == 10 * bases  # at each of the first eight steps, then at 10 and 12
    assert others > own / 3


def test_fsdp1_is_refused_at_construction(folders):
    assert ["FSDP2" in message for message in results(folders[2], "refuses_fsdp1")[0]] == [1, 1]


def test_a_rank_with_no_gradients_still_joins_in_averaging_the_loss(folders):
    assert results(folders[2], "one_rank_without_gradients") == [200, 200]
