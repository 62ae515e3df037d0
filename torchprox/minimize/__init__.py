"""`minimize`, in `interface.py`, and its choice of method, in `automatic.py`."""

from torchprox.minimize.interface import minimize

__all__ = ["minimize"]
