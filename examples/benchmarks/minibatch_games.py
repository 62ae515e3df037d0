"""StochasticProximalPoint beside tuned alternating Adam, in equal CPU time."""

import itertools
import math
import statistics

import torch

import torchprox
from problems.minibatch_games import GAMES, HELD_BACK_GAMES
from reporting import command_line, for_seconds, geometric_mean, write_table
from tuning import best_rate

BETAS = 0.0, 0.5, 0.9


def play(game, optimizers, length=1.0):
    """The maximiser and then the minimiser step on each batch, under a warm-up and a decay."""
    players = [*zip(("max", "min"), (game.maximizer, game.minimizer), optimizers)]
    for _ in for_seconds(length * game.seconds, set(optimizers)):
        batch = game.batch()
        for name, params, optimizer in players:
            optimizer.zero_grad()
            game.loss(batch, name).backward(inputs=params)
            optimizer.step()
            game.project()
    with torch.no_grad():
        score = game.score()
    return score if math.isfinite(score) else math.inf


def ours(game, length):
    groups = [{"params": game.minimizer}, {"params": game.maximizer, "maximize": True}]
    return play(game, [torchprox.StochasticProximalPoint(groups)] * 2, length)


def adam(game, length, lr, beta1):
    sides = zip((game.maximizer, game.minimizer), (True, False))
    options = {"lr": lr, "betas": (beta1, 0.999), "fused": True}
    return play(game, [torch.optim.Adam(p, maximize=up, **options) for p, up in sides], length)


def tuned_adam(make, length):
    """On the first seed: the best rate with beta1 = 0.5, and then the best beta1."""
    rate, least = best_rate(lambda lr: adam(make(0), length, lr, 0.5))
    scores = {beta: least if beta == 0.5 else adam(make(0), length, rate, beta) for beta in BETAS}
    return rate, min(scores, key=scores.get)


def main():
    parser = command_line(__doc__)
    parser.add_argument("--length", type=int, default=1, help="a multiple of each game's time")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(not args.quick)
    sets = {"mean of these": GAMES, "mean of the held-back": HELD_BACK_GAMES}
    length, seeds = (0.01, [0]) if args.quick else (args.length, range(3))
    rows = []
    for label, games in sets.items():
        ratios = []
        for name, make in itertools.islice(games.items(), *((1,) if args.quick else (None,))):
            settings = tuned_adam(make, length)
            peer = statistics.median(adam(make(seed), length, *settings) for seed in seeds)
            own = statistics.median(ours(make(seed), length) for seed in seeds)
            ratios.append(own / peer)
            rows.append([name, "{:g}, {:g}".format(*settings), peer, own, own / peer])
            print(rows[-1], flush=True)
        rows.append([label, "", "", "", geometric_mean(ratios)])
    header = ["game", "Adam's rate, beta1", "tuned Adam", "ours", "ratio"]
    write_table(f"minibatch-games-{args.length}", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
