"""Watching a run."""

from torchprox.monitor.tensorboard import TensorBoardLogger

__all__ = ["TensorBoardLogger"]
