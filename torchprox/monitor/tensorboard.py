"""Writes each iteration's record of scalars to TensorBoard."""

import atexit
import itertools
import math
import os
import time
import weakref
from collections.abc import Mapping
from typing import Any

import torch

from torchprox.core.distributed import Ranks
from torchprox.core.options import check_number, suggests_keywords
from torchprox.core.result import Result, Status
from torchprox.core.torch_private import eager
from torchprox.monitor import overview
from torchprox.optim.closure_optimizer import ClosureOptimizer
from torchprox.optim.optimizer import LazyRecord, Optimizer, rates_of, read_records

_FLUSH_SECONDS = 10.0  # so that the charts of a slow run stay current


def _extras(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """Each group's step size if there are several, and the tolerance if there is one."""
    extras: dict[str, Any] = {}
    if len(optimizer.param_groups) > 1:
        own = (
            optimizer._group_step_sizes()
            if isinstance(optimizer, Optimizer)
            else rates_of(optimizer)
        )
        extras = {f"step_size/group_{index}": size for index, size in own.items()}
    if isinstance(optimizer, ClosureOptimizer) and (engine := optimizer._engine):
        extras["tol"] = engine.method.tolerance(engine.state)
    return extras


class TensorBoardLogger:
    """Logs watched optimizers, and solvers that have it as their callback.

    Records wait on the device, and a flush reads them all in one transfer.

    Args:
        writer: A folder for event files, or a `SummaryWriter`, which is then left open. Under
            `torch.distributed` only rank 0 writes to a folder.
        every: Log the steps whose number is a multiple of this.
        flush_every: Flush after this many records, or after ten seconds if that comes first.
        prefix: Tags are `<prefix>/<key>`.

    Example:
        >>> import tempfile, torch, torchprox
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with torchprox.TensorBoardLogger(folder) as logger:
        ...         result = torchprox.minimize(torch.abs, torch.ones(1), callback=logger)
    """

    @suggests_keywords
    def __init__(
        self, writer: Any, *, every: int = 1, flush_every: int = 100, prefix: str = "torchprox"
    ) -> None:
        check_number("every", every, at_least=1, integer=True)
        check_number("flush_every", flush_every, at_least=1, integer=True)
        self._folder = os.fspath(writer) if isinstance(writer, (str, os.PathLike)) else None
        if self._folder is None and not hasattr(writer, "add_scalar"):
            raise TypeError(f"writer must be a folder or a SummaryWriter; got {writer!r}.")
        self._writer: Any = None if self._folder is not None else writer
        self._every, self._flush_every, self._prefix = every, flush_every, prefix
        self._waiting: list[tuple[str, int, float, LazyRecord]] = []
        self._watched: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._reached: dict[str, int] = {}
        self._laid_out: list[str] = []
        self._statuses: dict[str, tuple[Status, str, int]] = {}
        self._flushed_at = time.monotonic()
        self._solver_offset = self._solver_iteration = 0
        atexit.register(self.close)

    def watch(self, optimizer: Any, *, prefix: str | None = None) -> "TensorBoardLogger":
        """Log the optimizer's steps from here on, numbered as in its checkpoints.

        Lightning's and accelerate's wrappers are looked through. Of an optimizer from elsewhere,
        only the learning rate is known. Further optimizers get numbered prefixes in the order
        watched, unless `prefix` names one or they resume exactly where an earlier one stopped.

        Args:
            optimizer: Any torch optimizer.
            prefix: The start of its tags, in place of the logger's own.

        Returns:
            This logger.
        """
        while hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(f"watch takes an optimizer; got {type(optimizer).__name__}.")
        if optimizer in self._watched:
            return self
        last, used = 0, [name for name, step in self._reached.items() if step and not prefix]
        tag = prefix or self._free_prefix()
        self._reached.setdefault(tag, 0)

        @eager
        def after_step(stepped: torch.optim.Optimizer, *_: Any) -> None:
            nonlocal last, tag
            record: Any
            if isinstance(stepped, Optimizer):
                record = stepped._record
            else:
                rate = float(stepped.param_groups[0].get("lr") or 0.0)
                record = {"iteration": last + 1, "step_size": rate}
            if record and record["iteration"] != last:  # else the batch was skipped
                step = int(record["iteration"])
                if not last:
                    tag = next((name for name in used if self._reached[name] == step - 1), tag)
                    options = overview.options_text(type(stepped).__name__, stepped.param_groups)
                    self._log_text(f"{tag}/options", options, step)
                self._log(
                    tag,
                    last := step,
                    record | _extras(stepped) if step % self._every == 0 else record,
                )
                if isinstance(stepped, ClosureOptimizer):
                    status, message = self._statuses.get(tag, (None, ""))[:2]
                    message = message if status is stepped.status else stepped.message
                    self._statuses[tag] = stepped.status, message, step

        self._watched[optimizer] = optimizer.register_step_post_hook(after_step)
        return self

    def _free_prefix(self) -> str:
        numbered = (f"{self._prefix}_{count}" for count in itertools.count(2))
        prefixes = itertools.chain([self._prefix], numbered)
        return next(prefix for prefix in prefixes if prefix not in self._reached)

    def __call__(self, record: Mapping[str, float]) -> None:
        """Log a solver's iteration. Each run goes on from the last step under these tags."""
        iteration = int(record["iteration"])
        if iteration <= self._solver_iteration or not self._solver_iteration:
            self._solver_offset = self._reached.get(self._prefix, 0)
        self._solver_iteration = iteration
        self._log(
            self._prefix,
            self._solver_offset + iteration,
            {**record, "tol": getattr(record, "_tol", math.nan)},
        )

    def _log_result(self, solver: str, options: dict[str, Any], result: Result) -> None:
        step, method = self._reached.get(self._prefix, 0), result.info.get("method")
        text = overview.options_text(solver, [options | ({"method": method} if method else {})])
        self._log_text(f"{self._prefix}/options", text, step)
        status = overview.status_text(result.status, result.message)
        self._log_text(f"{self._prefix}/status", status, step)
        self.flush()

    def _log_text(self, tag: str, text: str, step: int) -> None:
        if self._open() and hasattr(self._writer, "add_text"):
            self._writer.add_text(tag, text, step)

    def _log(self, prefix: str, step: int, record: LazyRecord) -> None:
        self._reached[prefix] = step
        # Opened now, since the writer's thread could not start while Python exits.
        if step % self._every or not self._open():
            return
        self._waiting.append((prefix, step, time.time(), record))
        overdue = time.monotonic() - self._flushed_at > _FLUSH_SECONDS
        if overdue or len(self._waiting) >= self._flush_every:
            self.flush()

    def flush(self) -> None:
        """Write the waiting records to disk."""
        waiting, self._waiting, self._flushed_at = self._waiting, [], time.monotonic()
        if not waiting:
            return
        records = read_records([record for *_, record in waiting])
        if self._laid_out != [*self._reached] and hasattr(self._writer, "add_custom_scalars"):
            self._laid_out = [*self._reached]
            self._writer.add_custom_scalars(overview.layout(self._laid_out))
        for (prefix, step, walltime, _), record in zip(waiting, records):
            for key, value in overview.with_overview(record).items():
                if key != "iteration":
                    self._writer.add_scalar(f"{prefix}/{key}", value, step, walltime)
        self._writer.flush()

    def _open(self) -> bool:
        if self._writer is None and Ranks(None).rank == 0:
            from torch.utils.tensorboard import SummaryWriter  # slow to import

            self._writer = SummaryWriter(self._folder)
        return self._writer is not None

    def close(self) -> None:
        """Flush, stop watching, and close the writer if this logger opened it."""
        while self._statuses:
            tag, (status, message, step) = self._statuses.popitem()
            self._log_text(f"{tag}/status", overview.status_text(status, message), step)
        self.flush()
        if self._writer is not None:
            self._writer.flush()
        for handle in self._watched.values():
            handle.remove()
        self._watched.clear()
        if self._folder is not None and self._writer is not None:
            self._writer.close()
            self._writer = None
        atexit.unregister(self.close)

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
