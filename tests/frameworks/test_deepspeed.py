import pytest

from tests.support.processes import launch, results


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deepspeed")
    return launch("tests.frameworks.deepspeed_ranks", folder, DS_ACCELERATOR="cpu")


@pytest.mark.parametrize("stage", [1, 2, 3])
def test_zero_trains_two_groups_resumes_exactly_and_warns_once(folder, stage):
    for losses, straight, resumed, warnings, refusals in results(folder, stage):
        assert losses[-1] < 0.1 * losses[0]
        assert resumed == straight
        assert warnings == 1
        assert ["DeepSpeed" in message for message in refusals] == [True] * 3  # of averages
