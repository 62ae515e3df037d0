"""The proximal point method: zeros of operators, games, and the method of multipliers."""
