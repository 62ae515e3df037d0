"""The README's example, with a search for its peers' rates."""

import pathlib
import sys
import tempfile

import numpy as np
import torch

from reporting import command_line, write_plot, write_table
from tuning import best_rate


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    sys.path.insert(0, str(pathlib.Path(__file__).parents[1]))
    import replace_adam as example

    seconds, seeds = (0.05, [0]) if args.quick else (example.SECONDS, [0, 1, 2])
    data, curves, rows = example.digits(), {}, []
    for name, rate in example.RATES.items():

        def curve(rate, name=name):
            with tempfile.TemporaryDirectory() as folder:
                runs = [example.train(name, rate, seed, data, seconds, folder) for seed in seeds]
            return np.mean(runs, axis=0)

        best = rate if args.quick else rate and best_rate(lambda lr: curve(lr)[-1], rate)[0]
        curves[name] = curve(best)
        rows.append([name, best or "none", *curves[name][[4, 9, -1]]])
    header = ["optimizer", "rate", "at a quarter of the time", "at half", "at the end"]
    write_table("first-example", header, rows, quick=args.quick)
    write_plot("replace_adam", example.plot(curves, seconds), quick=args.quick)


if __name__ == "__main__":
    main()
