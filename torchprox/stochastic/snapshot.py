"""An engine's state as checkpoint entries, per parameter."""

from collections.abc import Iterator

from torch import Tensor

from torchprox.core import distributed
from torchprox.core.checkpoint import Entries
from torchprox.stochastic.chunk import Views
from torchprox.stochastic.engine import Counters, Engine
from torchprox.stochastic.step_size import StepSize


def _views(engine: Engine) -> Iterator[tuple[Tensor, int, Views]]:
    for chunk in engine.chunks:
        for parameter, views in zip(chunk.parameters, chunk.views()):
            yield parameter, chunk.joined, views


def per_parameter(engine: Engine) -> dict[Tensor, Entries]:
    """Each parameter's own state, as live views."""
    return {
        parameter: {
            "joined": joined,
            **{
                key: view if axis is None else distributed.sharded_like(view, parameter, axis)
                for key, (view, axis) in views.items()
            },
        }
        for parameter, joined, views in _views(engine)
    }


def shared(engine: Engine) -> Entries:
    """The state that belongs to no parameter."""
    # Steps leave inference tensors, which a loader could not fill in place.
    size = {key: value.clone() for key, value in vars(engine.size).items()}
    return {**vars(engine.counters), **size, "pending": engine.pending}


def restore(engine: Engine, own: dict[Tensor, Entries], common: Entries) -> None:
    """Copy in whatever is given, which must have the right shapes."""
    for parameter, _, views in _views(engine):
        for key in views.keys() & own.get(parameter, {}).keys():
            (view, axis), saved = views[key], own[parameter][key]
            view.copy_(saved if axis is None else distributed.local_like(saved, parameter, axis))
    engine.pending.copy_(common["pending"])
    engine.counters = Counters(**{key: common[key] for key in vars(engine.counters)})
    engine.size = StepSize(
        **{key: common[key].to(engine.pending, copy=True) for key in vars(engine.size)}
    )
