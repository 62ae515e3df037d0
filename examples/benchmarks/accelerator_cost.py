"""What StochasticBundle's step would cost on an accelerator, counted on the meta device."""

import collections
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

import torchprox
from problems.shapes import MODELS, llama_1b, transformer
from reporting import command_line, write_table

TOKENS = 32000
RESNET_FLOPS = 256 * 3 * 8.2e9  # the passes on 256 images of 224 x 224


def strides(tensor):
    return [stride for stride, size in zip(tensor.stride(), tensor.shape) if size > 1]


class Counter(TorchDispatchMode):
    """Counts launches as CUDA would make them, and the most bytes in temporaries at once."""

    def __init__(self):
        super().__init__()
        self.calls, self.live, self.peak = collections.Counter(), 0, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with (
            self
        ):  # inference mode hands over `matmul` and the like whole, with their copies unseen
            if (out := func.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                return out
        out = func(*args, **(kwargs or {}))
        inputs = [t for t in tree_leaves((args, kwargs)) if torch.is_tensor(t)]
        shared = {t.untyped_storage()._cdata for t in inputs}
        outputs = [t for t in tree_leaves(out) if torch.is_tensor(t) and t.is_meta]
        new = [t.untyped_storage() for t in outputs if t.untyped_storage()._cdata not in shared]
        for storage in new:
            self.hold(storage.nbytes())
            weakref.finalize(storage, self.hold, -storage.nbytes())
        name = func.overloadpacket.__name__
        if any(t.is_meta for t in inputs) and (new or func._schema.is_mutable):
            # A `_foreach` call falls back to a launch a tensor if paired tensors' layouts differ.
            lists = [a for a in args if name.startswith("_foreach") and isinstance(a, list)]
            slow = any(len({(*strides(t), t.dtype) for t in pair}) > 1 for pair in zip(*lists))
            self.calls[name] += len(lists[0]) if slow else 1
        return out

    def hold(self, size):
        self.live += size
        self.peak = max(self.peak, self.live)


def make_parameters(shapes, device, channels_last=False):
    parameters = [torch.randn(shape, device=device).mul_(0.02) for shape in shapes]
    for index, p in enumerate(parameters):
        if channels_last and p.ndim == 4:
            p = parameters[index] = p.contiguous(memory_format=torch.channels_last)
        p.grad = torch.randn_like(p)
    return parameters


def count(shapes, channels_last=False):
    """State per parameter, the counters of a plain and a refreshing step, and mean flops."""
    parameters = make_parameters(shapes, "meta", channels_last)
    optimizer = torchprox.StochasticBundle(parameters)
    optimizer.step()

    def step_at(number):
        for state in optimizer.state.values():
            state["step"].fill_(number - 1)
        with FlopCounterMode(display=False) as flops, Counter() as counter:
            optimizer.step()
        return counter, flops.get_total_flops()

    (plain, plain_flops), (refresh, refresh_flops) = step_at(1025), step_at(1024)
    state = sum(t.nbytes / 4 for own in optimizer.state.values() for t in own.values())
    size = sum(p.numel() for p in parameters)
    return state / size, plain, refresh, (31 * plain_flops + refresh_flops) / 32


def main():
    args = command_line(__doc__).parse_args()
    rows = []
    for name, shapes in ({"tiny": lambda: transformer(32, 1)} if args.quick else MODELS).items():
        state, plain, refresh, flops = count(shapes(), "channels-last" in name)
        size = sum(torch.Size(s).numel() for s in (llama_1b if "LoRA" in name else shapes)())
        passes = RESNET_FLOPS if "ResNet" in name else (4 if "LoRA" in name else 6) * size * TOKENS
        launches = plain.calls.total(), refresh.calls.total()
        share = f"{flops / (flops + passes):.1%}"
        rows.append([name, state, *launches, max(plain.peak, refresh.peak) / 1e9, share])
    header = ["model", "state", "launches", "at a refresh", "scratch, GB", "share of flops"]
    write_table("accelerator-cost", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
