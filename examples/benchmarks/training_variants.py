"""Whether StochasticBundle's lead over AdamW holds when a run is changed. AdamW is tuned anew."""

import functools

import torch

from problems.training_practice import gpt
from reporting import command_line, write_table
from tuning import adamw, best_rate, ours, run, tuned

SMALL_GPT = functools.partial(gpt, width=64, depth=1, steps=400)


def clipped(make_optimizer):
    def make(model):
        optimizer = make_optimizer(model)

        def clip(*_):
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)

        optimizer.register_step_pre_hook(clip)
        return optimizer

    return make


def compare(task, start, wrap=lambda make: make, **options):
    _, peer = best_rate(lambda lr: run(task, wrap(adamw(lr, **options)), [0])[0], start)
    return peer, run(task, wrap(ours(**options)), [0])[0]


def variants():
    yield "small GPT", "as it is", *compare(SMALL_GPT, 1e-2)
    yield "small GPT", "3 times the width", *compare(functools.partial(SMALL_GPT, width=192), 3e-3)
    yield "small GPT", "5 times the steps", *compare(functools.partial(SMALL_GPT, steps=2000), 1e-2)
    tasks = {
        "small GPT": (SMALL_GPT, 1e-2),
        "cnn": ("cnn", 3e-2),
        "regression": ("regression", 0.1),
    }
    for name, (task, start) in tasks.items():
        yield name, "clipped to norm 1", *compare(task, start, clipped)
        for decay in (0.01, 0.1):
            yield name, f"weight decay {decay}", *compare(task, start, weight_decay=decay)


def worst_seed(seeds, share):
    makers = tuned("AdamW", "far_targets"), ours()
    worst = (max(run("far_targets", make, [s], share=share)[0] for s in seeds) for make in makers)
    return "far_targets", f"worst of {len(seeds)} seeds", *worst


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(not args.quick)
    results = [worst_seed([0], 0.02)] if args.quick else [*variants(), worst_seed(range(5), 1.0)]
    rows = [[*result, result[3] / result[2]] for result in results]
    header = ["task", "change", "tuned AdamW", "ours", "ratio"]
    write_table("training-variants", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
