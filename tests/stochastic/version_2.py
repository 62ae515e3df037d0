"""The runs behind version_2.pt, which commit 03e9485 wrote by running this file."""

import copy
import pathlib
import pickle

import torch

from tests.stochastic.version_1 import advance, problem
from torchprox import StochasticBundle

FILE = pathlib.Path(__file__).with_suffix(".pt")
PAUSES = 6, 300  # far below the ceiling, and at it


def small_problem():
    weights, loss = problem()
    return weights[2:], loss


if __name__ == "__main__":
    runs = {}
    for pause in PAUSES:
        weights, loss = small_problem()
        optimizer = StochasticBundle(weights)
        saved = runs[pause] = {"weights": advance(optimizer, loss, range(pause))}
        saved["optimizer"] = copy.deepcopy(optimizer.state_dict())
        saved["pickle"] = torch.frombuffer(bytearray(pickle.dumps(optimizer)), dtype=torch.uint8)
        saved["next"] = advance(optimizer, loss, [pause])
        saved["step_size"] = optimizer.stats["step_size"]
    torch.save(runs, FILE)
