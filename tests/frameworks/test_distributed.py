import pytest
import torch

from tests.frameworks.ranks import SCENARIOS, SHARDABLE, Run
from tests.support.processes import launch, results
from tests.support.versions import needs_fsdp_on_cpu

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for kind in SHARDABLE:
        run = Run("fsdp", kind)
        run.trace(2)
        run.save(folder / f"{kind}-1")
    return launch("tests.frameworks.ranks", folder)


def assert_follows(actual, expected, atol=1e-5):
    torch.testing.assert_close(actual, expected, rtol=0, atol=atol, equal_nan=True)


@pytest.mark.parametrize(
    ("wrapper", "kind", "nan"),
    [pytest.param(*key, marks=[needs_fsdp_on_cpu] * (key[0] == "fsdp")) for key in SCENARIOS],
)
def test_two_ranks_follow_one_process_step_for_step(folder, wrapper, kind, nan):
    first, second = results(folder, (wrapper, kind, nan))
    torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)
    # Hundreds of CG steps on a singular Hessian amplify the different order of summation.
    assert_follows(
        first, Run(wrapper, kind, nan=nan).trace(), 1e-3 if kind == "multipliers" else 1e-5
    )
    assert first[:, 1:].isfinite().all()
    assert not torch.equal(first[0, 1:], first[-1, 1:])


@pytest.mark.parametrize("kind", SHARDABLE)
@needs_fsdp_on_cpu
def test_a_checkpoint_goes_from_one_rank_to_two_and_back(folder, kind):
    expected = Run("fsdp", kind).trace(6)
    assert_follows(results(folder, ("reshard", kind))[0], expected[2:4])
    assert_follows(Run("fsdp", kind).load(folder / f"{kind}-2").trace(2), expected[4:])


@needs_fsdp_on_cpu
def test_scalar_collectives_do_not_grow_with_the_number_of_tensors(folder):
    assert results(folder, "collectives")[0] == [3, 3]


def test_averaging_can_be_turned_off(folder):
    assert results(folder, "unaveraged") == pytest.approx([1, 2], abs=1e-4)
