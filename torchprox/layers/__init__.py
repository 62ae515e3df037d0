"""Solvers as layers: batches of problems, and gradients through a solution."""
