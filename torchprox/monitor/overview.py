"""What TensorBoard shows first: three leading charts, their layout, and a run's text."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from torchprox.core.result import Record, Status

_PLAIN = bool, int, float, str
_BOOKKEEPING = {"iteration", "format_version", "optimizer", "spare_step", "progress"}


def with_overview(record: Record) -> Record:
    """TensorBoard sorts charts by name, so the leading ones are numbered."""
    leading = {"1_loss": record.get("loss"), "2_step_size": record.get("step_size")}
    tol = record.pop("tol", math.nan)
    if tol > 0 and "log10_residual" in record:
        leading["log10_tol"] = digits = math.log10(tol)
        leading["3_log10_residual_over_tol"] = record["log10_residual"] - digits
    return record | {key: value for key, value in leading.items() if value is not None}


def layout(prefixes: Iterable[str]) -> dict[str, Any]:
    """For the Custom Scalars tab, where a chart has several lines."""
    charts = {
        "Loss": "loss",
        "Step size": r"step_size(/group_\d+)?",
        "Residual and tolerance, log10": "log10_(residual|tol)",
    }
    return {
        prefix: {
            title: ["Multiline", [f"^{re.escape(prefix)}/{keys}$"]]
            for title, keys in charts.items()
        }
        for prefix in prefixes
    }


def options_text(name: str, groups: Iterable[Mapping[str, Any]]) -> str:
    """A Markdown table with a column for each group."""
    groups = list(groups)
    keys = dict.fromkeys(key for group in groups for key in group if key not in _BOOKKEEPING)
    rows = [[key, *(_shown(group.get(key)) for group in groups)] for key in keys]
    header = [
        name,
        *(["value"] if len(groups) == 1 else (f"group {i}" for i in range(len(groups)))),
    ]
    lines = header, ["---"] * len(header), *(row for row in rows if any(row[1:]))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _shown(value: Any) -> str:
    """Nothing for None and for data, which would have to be read from the device."""
    parts = value if isinstance(value, tuple) else (value,)
    if parts and all(isinstance(part, _PLAIN) for part in parts):
        return f"`{value!r}`"
    return type(value).__name__ if type(value).__module__.startswith("torchprox.prox") else ""


def status_text(status: Status | list[Status], message: str) -> str:
    """A batch's message counts its statuses."""
    return f"**{status.name}**: {message}" if isinstance(status, Status) else message
