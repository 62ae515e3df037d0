"""Checks on options, with errors that name the option and what it may be."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

_Options = TypeVar("_Options")


def parse(kind: type[_Options], keywords: Mapping[str, Any]) -> _Options:
    """Build the options dataclass `kind` from a user's keywords."""
    check_names(keywords, [field.name for field in dataclasses.fields(kind)])  # type: ignore[arg-type]
    return kind(**{name: plain(value) for name, value in keywords.items()})


def plain(value: Any) -> Any:
    """Turn a NumPy or torch scalar into a Python one, which `weights_only=True` can load."""
    if isinstance(value, Sequence) and not isinstance(value, (str, bytes)):  # Hydra's are not lists
        return tuple(plain(item) for item in value)
    return value.item() if getattr(value, "ndim", None) == 0 else value


def check_names(names: Iterable[str], valid: Collection[str]) -> None:
    for name in names:
        if name not in valid:
            close = difflib.get_close_matches(name, valid, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise TypeError(
                f"Unknown option {name!r}.{hint} Valid options: {', '.join(sorted(valid))}."
            )


def check_choice(name: str, value: Any, valid: Iterable[Any]) -> None:
    choices = list(valid)
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    integer: bool = False,
    optional: bool = False,
) -> None:
    """Require a number in a range. It must be finite unless `at_most` is infinite."""
    if value is None and optional:
        return
    kind = "an integer" if integer else "a finite number"
    limits = {">": above, ">=": at_least, "<": below, "<=": at_most}
    wanted = " and ".join(f"{sign} {limit}" for sign, limit in limits.items() if limit is not None)
    message = f"{name} must be {f'{kind} {wanted}'.strip()}; got {value!r}."
    if isinstance(value, bool) or not isinstance(
        value, numbers.Integral if integer else numbers.Real
    ):
        raise TypeError(message)
    number = float(value)
    if not (
        (math.isfinite(number) or number == at_most)
        and (above is None or number > above)
        and (at_least is None or number >= at_least)
        and (below is None or number < below)
        and (at_most is None or number <= at_most)
    ):
        raise ValueError(message)


def check_betas(betas: Any) -> None:
    if not isinstance(betas, (tuple, list)) or len(betas) != 2:
        raise ValueError(f"betas must be a pair of numbers; got {betas!r}.")
    for beta in betas:
        check_number("each of betas", beta, at_least=0, below=1)
