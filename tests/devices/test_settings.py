"""What differs on a GPU and can be checked through torch's settings, or on a mock."""

import subprocess
import sys
from unittest import mock

import pytest
import torch
from torch.nn.functional import conv2d

import torchprox
from torchprox.core import distributed
from torchprox.optim.replay import Replay

_RESTORES = """
import sys, torch
from torchprox.core.tf32 import exact_products
b = torch.backends
def behaviour():
    seen = []
    for level in (b, b.cudnn):
        level.fp32_precision = "ieee"
        seen += [b.cuda.matmul.fp32_precision, b.cudnn.fp32_precision]
    return seen
for setting in [b, b.cudnn, b.cuda.matmul], [b], [b.cudnn], [b.cuda.matmul], [b, b.cuda.matmul], []:
    found = []
    for used in False, True:
        for level in b, b.cudnn, b.cuda.matmul:
            level.fp32_precision = "tf32" if level in setting else "none"
        if used:
            with exact_products(torch.device("cuda")):
                assert b.cuda.matmul.fp32_precision != "tf32"
        found.append([b.cuda.matmul.fp32_precision, *behaviour()])
    assert found[0] == found[1], (setting, found)
"""


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_exact_products_leave_every_level_of_the_setting_as_it_was():
    subprocess.run([sys.executable, "-c", _RESTORES], check=True)


@pytest.mark.parametrize("kind", ["minimize", "least_squares", "find_zero", "optimizer"])
def test_a_convolution_that_stops_short_names_tf32(kind):
    images = torch.randn(2, 1, 4, 4, requires_grad=True)

    def message(convolve, dtype=torch.float32):
        x, start = images.to(dtype), torch.zeros(1, 1, 3, 3, dtype=dtype)

        def residuals(kernel):
            image = conv2d(x, kernel) if convolve else x[:, :, :3, :3] * kernel
            return image.exp() - 2 + 1e-3 * torch.randn_like(image)

        if kind == "optimizer":
            optimizer = torchprox.TrustRegion([start.requires_grad_()])

            def closure():
                (loss := residuals(start).square().sum()).backward()
                return loss.detach()

            optimizer.step(closure)
            optimizer._engine.state.status = torchprox.Status.STALLED
            return optimizer.message
        functions = {
            "minimize": lambda k: residuals(k).square().sum(),
            "least_squares": residuals,
            "find_zero": lambda k: k + residuals(k).mean(),
        }
        return getattr(torchprox, kind)(functions[kind], start, max_iter=2).message

    assert "cudnn.allow_tf32 = False" in message(True)
    assert "TF32" not in message(False) + message(True, torch.float64)


def test_every_gpu_has_its_random_numbers_replayed():
    replay = Replay([torch.device("cuda", 0), torch.device("cpu"), torch.device("cuda", 1)])
    restore = mock.Mock()
    with mock.patch.multiple(torch.cuda, get_rng_state=str, set_rng_state=restore):
        for _ in range(2):
            with replay.call():
                pass
    assert {call.args[0] for call in restore.call_args_list} == {"cuda:0", "cuda:1"}


@pytest.mark.parametrize(
    ("backends", "moved"), [("cuda:nccl", True), ("cpu:gloo,cuda:nccl", False)]
)
def test_a_cpu_tensor_goes_to_the_gpu_only_if_its_group_has_no_backend_for_it(backends, moved):
    with (
        mock.patch.multiple(
            distributed.dist,
            is_initialized=lambda: True,
            get_world_size=lambda group: 2,
            get_backend_config=lambda group: backends,
            all_reduce=mock.Mock(),
        ),
        mock.patch.object(torch.Tensor, "cuda", return_value=torch.ones(())) as cuda,
    ):
        distributed.Ranks(None).sum(torch.ones(()))
    assert cuda.called == moved
