"""Scenarios for test_distributed.py. Run as a script it is one of two gloo ranks on loopback."""

import math
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests.support.processes import serve
from tests.support.subjects import MINIBATCH, OPTIMIZERS, Subject

SHARDABLE = [*MINIBATCH, "bundle", "trust-region"]
SCENARIOS = [
    *(("ddp", kind, nan) for kind in OPTIMIZERS for nan in (False, True)),
    *(("fsdp", kind, nan) for kind in SHARDABLE for nan in (False, True)),
]


class Run:
    """Each of two ranks has half the data. The last layer has one row, so one shard is empty."""

    def __init__(self, wrapper, kind, *, nan=False, depth=1):
        self.rank, self.ranks = (dist.get_rank(), 2) if dist.is_initialized() else (0, 1)
        torch.manual_seed(0)
        wide = 8200 if kind.startswith("stochastic") and depth == 1 else 6  # too long for a factor
        hidden = [nn.Linear(5, 5) for _ in range(depth - 1)]
        layers = [
            nn.Linear(3, 5),
            nn.Tanh(),
            *hidden,
            nn.Linear(5, wide),
            nn.Tanh(),
            nn.Linear(wide, 1),
        ]
        self.model = self.wrapped = nn.Sequential(*layers).double()
        self.x = torch.randn(32, 3, dtype=torch.float64).chunk(self.ranks)[self.rank]
        if self.ranks > 1 and wrapper == "ddp":
            self.wrapped = nn.parallel.DistributedDataParallel(self.model)
        elif self.ranks > 1:
            from torch.distributed.fsdp import fully_shard

            fully_shard(self.model, mesh=dist.init_device_mesh("cpu", (2,)))
        options = {
            "stochastic": {"lower_bound": 0.0, "weight_decay": 0.01},
            "multipliers": {"max_inner": 2},
            "trust-region": {
                "max_cg_steps": 4,
                "curvature": "auto" if wrapper == "ddp" or self.ranks > 1 else "finite-difference",
            },
        }.get(kind, {})
        self.subject, self.nan, self.calls = (
            Subject(kind, self.model.parameters(), **options),
            nan,
            0,
        )
        if kind.startswith("multipliers"):
            self.subject.closure = lambda loss: (
                lambda: (loss(), None, self.model(self.x).mean() + 0.5)
            )

    def loss(self):
        self.calls += 1
        poisoned = self.nan and self.calls == 4 and self.rank == self.ranks - 1
        value = (self.wrapped(self.x) - self.x.prod(1, keepdim=True).sin()).square().mean()
        return value * (math.nan if poisoned else 1.0)

    def trace(self, steps=4):
        """The loss and the whole parameters after each step."""
        rows = []
        for _ in range(steps):
            self.subject.run(self.loss, 1)
            whole = [
                getattr(p, "full_tensor", p.detach)().detach().flatten()
                for p in self.model.parameters()
            ]
            rows.append(torch.cat([torch.tensor([self.subject.optimizer.stats["loss"]]), *whole]))
        return torch.stack(rows)

    def _state(self):
        return dict(zip(("model", "optimizer"), get_state_dict(self.model, self.subject.optimizer)))

    def save(self, folder):
        dcp.save(self._state(), checkpoint_id=folder)

    def load(self, folder):
        dcp.load(state := self._state(), checkpoint_id=folder)
        parts = {"model_state_dict": state["model"], "optim_state_dict": state["optimizer"]}
        set_state_dict(self.model, self.subject.optimizer, **parts)
        return self


def reshard(folder, kind):
    """Load what one process saved, take two steps, and save for one process to load."""
    run = Run("fsdp", kind).load(folder / f"{kind}-1")
    trace = run.trace(2)
    run.save(folder / f"{kind}-2")
    return trace


def count_collectives(depth):
    run = Run("fsdp", "stochastic-diagonal", depth=depth)
    run.trace(2)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        run.subject.optimizer.step(loss=1.0)
    return all_reduce.call_count


def unaveraged():
    x = torch.zeros(1, requires_grad=True)
    Subject("bundle", [x], process_group=False).run(
        lambda: (x - dist.get_rank() - 1).abs().sum(), 5
    )
    return x.item()


def jobs(folder):
    every = {key: lambda key=key: Run(*key[:2], nan=key[2]).trace() for key in SCENARIOS}
    every |= {("reshard", kind): lambda kind=kind: reshard(folder, kind) for kind in SHARDABLE}
    return every | {
        "collectives": lambda: [count_collectives(depth) for depth in (2, 9)],
        "unaveraged": unaveraged,
    }


if __name__ == "__main__":
    serve(jobs)
