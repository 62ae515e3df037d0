"""The paper's sequences gamma_n and lambda_n, as the options `gamma` and `relaxation` give them.

An option is a number, or a list whose last entry repeats for ever. It takes finitely many values,
so checking each of them checks the theorems' conditions on the whole sequence.
"""

from collections.abc import Sequence
from typing import Any, overload

from torchprox.core.options import check_number

Numbers = float | Sequence[float]


def entries(sequence: Any) -> Sequence[Any]:
    return sequence if isinstance(sequence, (list, tuple)) else [sequence]


@overload
def nth(sequence: Numbers, n: int) -> float: ...
@overload
def nth(sequence: Numbers | None, n: int) -> float | None: ...
def nth(sequence: Numbers | None, n: int) -> float | None:
    """The value at step `n`, counted from 0."""
    values = entries(sequence)
    return values[min(max(n, 0), len(values) - 1)]  # a damaged checkpoint may count below 0


def check_sequence(
    name: str, sequence: Any, *, below: float | None = None, optional: bool = False
) -> None:
    """Require positive numbers."""
    if sequence is None and optional:
        return
    if callable(sequence) or getattr(sequence, "ndim", 0) > 0:
        raise TypeError(
            f"{name} must be a number or a list of numbers; got {type(sequence).__name__}."
        )
    if not entries(sequence):
        raise ValueError(f"{name} must not be an empty list.")
    for value in entries(sequence):
        check_number(name, value, above=0, below=below)
