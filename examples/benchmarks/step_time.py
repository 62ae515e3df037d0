"""Times one `step()` on any device, beside fused AdamW and Muon."""

import time

import torch

import torchprox
from accelerator_cost import make_parameters
from muon import Muon
from problems.shapes import MODELS, shrunk_bert, transformer
from reporting import command_line, write_table

SIZES = {"3M": lambda: transformer(256, 4), "tiny": lambda: transformer(32, 1), **MODELS}
SIZES["shrunk BERT"] = shrunk_bert
USUAL = ["shrunk BERT", "3M"]


def muon(parameters, device):
    """torch's own on a GPU, where its bfloat16 is fast."""
    if device.type == "cuda" and hasattr(torch.optim, "Muon"):
        matrices = [p for p in parameters if p.ndim == 2 and len(p) < 30000]
        others = [p for p in parameters if all(p is not matrix for matrix in matrices)]
        return [torch.optim.Muon(matrices), torch.optim.AdamW([{"params": others}], fused=True)]
    model = torch.nn.ParameterList([*parameters, torch.zeros(2, 2, device=device)])
    for wrapped, parameter in zip(model, parameters):
        wrapped.grad = parameter.grad
    return [Muon(model, 1e-3)]


OPTIMIZERS = {
    "fused AdamW": lambda p, _: [torch.optim.AdamW(p, fused=True)],
    "Muon": muon,
    "ours": lambda p, _: [torchprox.StochasticBundle(p)],
    "ours, diagonal": lambda p, _: [torchprox.StochasticBundle(p, metric="diagonal")],
}


def milliseconds(optimizers, device, first, steps):
    """The mean over `steps` steps, numbered from `first`."""

    def run(count):
        clock = time.process_time if device.type == "cpu" else time.perf_counter
        start = clock()
        for optimizer in optimizers * count:
            optimizer.step()
        if device.type != "cpu":
            torch.accelerator.synchronize()
        return 1e3 * (clock() - start) / count

    run(2)
    for state in (own for optimizer in optimizers for own in optimizer.state.values()):
        if "step" in state:
            state["step"].fill_(first - 1)
    return run(steps)


def main():
    parser = command_line(__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--model", choices=SIZES, nargs="+", default=USUAL)
    parser.add_argument("--steps", type=int, default=64)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(not args.quick)
    torch.set_float32_matmul_precision("high" if args.device.type == "cuda" else "highest")
    rows = []
    for name in ["tiny"] if args.quick else args.model:
        for first in (33, 1025):
            costs = [
                milliseconds(
                    make(make_parameters(SIZES[name](), args.device, "last" in name), args.device),
                    args.device,
                    first,
                    2 if args.quick else args.steps,
                )
                for make in OPTIMIZERS.values()
            ]
            rows.append([name, first, *costs, costs[2] / costs[0], costs[3] / costs[0]])
    header = ["model", "from step", *(f"{label}, ms" for label in OPTIMIZERS)]
    header += ["ours over AdamW", "diagonal over AdamW"]
    elsewhere = args.device.type != "cpu" or args.model != USUAL or args.threads > 1
    write_table("step-time", header, rows, quick=args.quick or elsewhere)


if __name__ == "__main__":
    main()
