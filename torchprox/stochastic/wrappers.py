"""Notices the distributed wrappers that put pieces or shards in place of the parameters."""

import sys
import warnings
from collections.abc import Iterable

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchprox.core import torch_private
from torchprox.core.distributed import Ranks, is_dtensor
from torchprox.optim.optimizer import Group


def refuse_fsdp1(name: str, parameters: list[Tensor]) -> None:
    if any(torch_private.is_fsdp1_flat(parameter) for parameter in parameters):
        raise ValueError(
            f"{name} does not work with FullyShardedDataParallel (FSDP1), which flattens "
            "matrices and cannot save this optimizer's state. Use fully_shard (FSDP2)."
        )


def may_shard_later(parameters: list[Tensor]) -> bool:
    """accelerate saves and loads a new optimizer's state on every rank, and only then shards."""
    return (
        "accelerate" in sys.modules
        and Ranks(None).size > 1
        and not any(map(is_dtensor, parameters))
    )


class FlatteningWatch:
    """Notices parameters that were swapped for a flat copy, as DeepSpeed's ZeRO swaps them."""

    def __init__(self, name: str) -> None:
        self._name, self._armed = name, False
        self._given: set[int] = set()
        self._vectors: set[int] = set()

    def note(self, group: Group) -> None:
        for parameter in group["params"]:
            self._given.add(id(parameter))
            # DeepSpeed's stage 3 may have emptied it already, and keeps its shape aside.
            if is_lazy(parameter) or len(getattr(parameter, "ds_shape", parameter.shape)) < 2:
                self._vectors.add(id(parameter))
            else:
                self._armed = True

    def are_pieces(self, parameters: Iterable[Tensor]) -> bool:
        """Whether they are DeepSpeed's partitions, which may get a call of `step` each."""
        return "deepspeed" in sys.modules and all(
            p.ndim == 1 and id(p) not in self._given for p in parameters
        )

    def refuse_copies(self, parameters: list[Tensor], model: nn.Module | None) -> None:
        """An average can be swapped in only where the model reads the optimizer's parameters."""
        used = self._given if model is None else {*map(id, model.parameters())}
        # Loose tensors may have been replaced by the user, unless DeepSpeed is about.
        if used.isdisjoint(map(id, parameters)) and (
            model is not None or (used and "deepspeed" in sys.modules)
        ):
            raise RuntimeError(
                "None of the optimizer's parameters is the model's, so their average cannot be "
                "swapped in. DeepSpeed keeps such a copy of the weights under ZeRO and in 16 bits: "
                "use a decaying schedule there, or shard with FSDP2 (fully_shard)."
            )

    def check(self, parameter: Tensor, group: Group) -> None:
        """Warns once if matrices have lost their shapes."""
        if (
            self._armed
            and group["metric"] == "kronecker"
            and id(parameter) not in self._vectors
            and all(not is_lazy(p) and p.ndim == 1 for p in group["params"])
        ):
            self._armed = False
            warnings.warn(
                f"A wrapper has flattened {self._name}'s matrices, so it trains with the weaker "
                "diagonal metric. FSDP2 (fully_shard) keeps them. Pass metric='diagonal' to "
                "silence this.",
                stacklevel=2,
            )
