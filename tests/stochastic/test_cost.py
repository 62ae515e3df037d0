"""Ceilings on launches, state and scratch memory, counted on the meta device."""

import random

import pytest
import torch

from accelerator_cost import Counter, count, make_parameters
from problems.shapes import gpt2_small, llama_1b, llama_1b_lora, resnet50, transformer
from torchprox import StochasticBundle


def test_launches_and_state_for_well_known_models():
    state, steps = count(gpt2_small())
    assert state < 5
    assert steps["plain"].calls.total() < 295
    assert "linalg_qr" not in steps["refresh"].calls
    (state, usual), (_, channels_last) = (count(resnet50(), last) for last in (False, True))
    assert state < 5
    assert usual["plain"].calls.total() < 500
    assert channels_last["plain"].calls.total() < 1.05 * usual["plain"].calls.total()
    assert count(llama_1b_lora())[0] < 8


@pytest.mark.parametrize(
    "shapes", [llama_1b()[:8], [(2_200_000_000,)], [(512, 2048)] * 32, [(128, 2048, 768)]]
)
def test_a_huge_tensor_needs_under_a_gigabyte_of_scratch(shapes):
    state, steps = count(shapes)
    assert state < 5
    assert max(counter.peak for counter in steps.values()) < 1e9


def test_layers_that_missed_steps_share_kernels_again():
    def launches(drop):
        chance, layers = random.Random(0), []
        for _ in range(12):
            layers.append(make_parameters(transformer(8, 1), "meta"))
        optimizer, counter = StochasticBundle([p for own in layers for p in own]), Counter()
        for step in range(70):
            for layer in layers:
                used = step < 1 or step >= 56 or chance.random() >= drop
                for p in layer:
                    p.grad = torch.empty_like(p) if used else None
            with counter if step >= 56 else torch.no_grad():
                optimizer.step()
        return counter.calls.total()

    assert launches(0.1) < 1.5 * launches(0.0)
