"""Benchmark problems, most with known optima."""
