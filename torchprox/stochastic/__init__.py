"""The minibatch bundle method."""

from torchprox.stochastic.optimizer import StochasticBundle

__all__ = ["StochasticBundle"]
