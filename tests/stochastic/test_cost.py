from accelerator_cost import count
from problems.shapes import gpt2_small, llama_1b_lora, resnet50


def test_launches_and_state_for_well_known_models():
    state, plain, refresh, _ = count(gpt2_small())
    assert state < 5
    assert plain.calls.total() < 295
    assert "linalg_qr" not in refresh.calls
    usual, channels_last = (count(resnet50(), last) for last in (False, True))
    assert usual[0] < 5 + 0.5  # the start, in bfloat16, is half a number
    assert channels_last[1].calls.total() < 1.05 * usual[1].calls.total()
    assert count(llama_1b_lora())[0] < 8
