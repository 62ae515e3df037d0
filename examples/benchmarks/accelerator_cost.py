"""What StochasticBundle's step would cost on an accelerator, counted on the meta device."""

import collections
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchprox
from problems.shapes import MODELS, llama_1b, transformer
from reporting import command_line, write_table

# An A100 of 80 GB, as NVIDIA publishes it. The passes reach about half of its peak.
FLOPS, BANDWIDTH, UTILISATION = {torch.bfloat16: 312e12, torch.float32: 19.5e12}, 2039e9, 0.5
ADAMW_BYTES = 28  # it reads four float32 numbers a parameter, and writes three
TOKENS = 4000
# A step of each kind late in a run, and the share of the steps that do its extra work.
STEPS = {
    "plain": (1025, 0),
    "vote": (1029, 1 / 7),
    "edits": (1026, 1 / 7),
    "check of edits": (1027, 1 / 7),
    "refresh": (1024, 1 / 32),
}
RESNET_FLOPS = 256 * 3 * 8.2e9  # the passes on 256 images of 224 x 224


def strides(tensor):
    return [stride for stride, size in zip(tensor.stride(), tensor.shape) if size > 1]


def flops_of(name, inputs, outputs):
    if name.removesuffix("_") in ("mm", "bmm", "addmm", "baddbmm"):
        left, right = inputs[-2:] if "add" in name else inputs[:2]
        return 2 * left.numel() * right.shape[-1]
    share = {"linalg_cholesky_ex": 1 / 3, "linalg_solve_triangular": 1}.get(name, 0)
    return share and share * outputs[0].numel() * outputs[0].shape[-1]


class Counter(TorchDispatchMode):
    """Counts launches as CUDA would make them, and the most bytes in temporaries at once.

    `arithmetic` is the seconds of the products at peak speed. In `roofline`, each kernel takes that
    or the time to read and write its tensors, whichever is longer.
    """

    def __init__(self):
        super().__init__()
        self.calls, self.live, self.peak = collections.Counter(), 0, 0
        self.arithmetic = self.roofline = 0.0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with self:  # inference mode hands over `matmul` whole, with its copies unseen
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
            read = [t for t in tree_leaves(args) if torch.is_tensor(t)][name == "copy_" :]
            seconds = flops_of(name, read, outputs) / FLOPS.get(inputs[0].dtype, 1)
            moved = sum(t.nbytes for t in [*read, *(outputs or args[0])] if t.is_meta)
            self.arithmetic += seconds
            self.roofline += 0 if "empty" in name else max(seconds, moved / BANDWIDTH)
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
    """State per parameter, and a counter for each kind of step."""
    parameters = make_parameters(shapes, "meta", channels_last)
    optimizer = torchprox.StochasticBundle(parameters)
    optimizer.step()

    def step_at(number):
        for state in optimizer.state.values():
            state["step"].fill_(number - 1)
        with Counter() as counter:
            optimizer.step()
        return counter

    counters = {kind: step_at(number) for kind, (number, _) in STEPS.items()}
    state = sum(t.nbytes / 4 for own in optimizer.state.values() for t in own.values())
    return state / sum(p.numel() for p in parameters), counters


def mean_seconds(counters, name):
    seconds = {kind: getattr(counter, name) for kind, counter in counters.items()}
    extras = (share * (seconds[kind] - seconds["plain"]) for kind, (_, share) in STEPS.items())
    return seconds["plain"] + sum(extras)


def main():
    args = command_line(__doc__).parse_args()
    rows = []
    for name, shapes in ({"tiny": lambda: transformer(32, 1)} if args.quick else MODELS).items():
        state, counters = count(shapes(), "channels-last" in name)
        size, trained = (
            sum(torch.Size(shape).numel() for shape in own())
            for own in (llama_1b if "LoRA" in name else shapes, shapes)
        )
        flops = RESNET_FLOPS if "ResNet" in name else (4 if "LoRA" in name else 6) * size * TOKENS
        passes = flops / (UTILISATION * FLOPS[torch.bfloat16])
        launches = [counters[kind].calls.total() for kind in ("plain", "refresh")]
        scratch = max(counter.peak for counter in counters.values()) / 1e9
        seconds = [mean_seconds(counters, name) for name in ("arithmetic", "roofline")]
        shares = [own / passes for own in (*seconds, ADAMW_BYTES * trained / BANDWIDTH)]
        rows.append([name, state, *launches, scratch, *shares])
    header = ["model", "state", "launches", "at a refresh", "scratch, GB"]
    header += ["time, flops alone", "with memory traffic", "fused AdamW's"]
    write_table("accelerator-cost", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
