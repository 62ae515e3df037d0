"""Jobs for test_wrappers.py: StochasticBundle under torch's sharding wrappers."""

import copy
import functools
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_state_dict,
)

from tests.support.processes import serve
from torchprox import StochasticBundle
from torchprox.core.distributed import local, whole
from torchprox.stochastic import kronecker

LAYOUTS = {
    2: ["fsdp", "fsdp by columns", "ignored params", "tensor parallel", "tp 2 x fsdp 1"],
    4: ["tp 2 x fsdp 2", "hsdp"],
}


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.experts = nn.Conv1d(2, 5, 3), nn.Parameter(0.3 * torch.randn(3, 5, 7))
        self.up, self.down = nn.Linear(7, 24), nn.Linear(24, 6)

    def forward(self, x):
        hidden = (self.conv(x)[..., 0] @ self.experts).tanh().sum(0)
        return self.down(self.up(hidden).tanh())


def shard(model, layout):
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.tensor import Shard
    from torch.distributed.tensor.parallel import (
        ColwiseParallel,
        RowwiseParallel,
        parallelize_module,
    )

    plan = {"up": ColwiseParallel(), "down": RowwiseParallel()}
    if layout.startswith("tp") or layout == "hsdp":
        shape = dist.get_world_size() // 2, 2
        mesh = dist.init_device_mesh("cpu", shape, mesh_dim_names=("data", "tensor"))
        if layout == "hsdp":
            return fully_shard(model, mesh=mesh)
        return fully_shard(parallelize_module(model, mesh["tensor"], plan), mesh=mesh["data"])
    mesh = dist.init_device_mesh("cpu", (2,))
    if layout == "tensor parallel":
        return parallelize_module(model, mesh, plan)

    def by_columns(parameter):
        return Shard(1) if parameter.ndim > 1 and parameter.shape[1] % 2 == 0 else None

    options = {
        "ignored params": {"ignored_params": {*model.down.parameters()}},
        "fsdp by columns": {"shard_placement_fn": by_columns},
    }
    return fully_shard(model, mesh=mesh, **options.get(layout, {}))


class Run:
    """Every rank sees all the data, so that its gradients are those of one process."""

    def __init__(self, layout=None, make=StochasticBundle):
        torch.manual_seed(0)
        self.model, self.x = Model().double(), torch.randn(32, 2, 3, dtype=torch.float64)
        if layout:
            shard(self.model, layout)
        self.optimizer = make(self.model.parameters(), max_factor=12, weight_decay=0.1)

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.zero_grad()
            (self.model(self.x) - self.x.flatten(1).sin()).square().mean().backward()
            self.optimizer.step()
        return torch.cat([whole(p.detach()).flatten() for p in self.model.parameters()])

    def outputs(self):
        """Live, averaged, and live again. A forward pass alone leaves FSDP2's weights gathered."""
        with torch.no_grad():
            live = self.model(self.x)
            with self.optimizer.averaged(self.model):
                averaged = self.model(self.x)
            return torch.stack([whole(y) + 0 for y in (live, averaged, self.model(self.x))])

    def train_clamped(self, steps):
        for _ in range(steps):
            self.train(1)
            local(self.model.up.weight).data.clamp_(-0.1, 0.1)
        return self.train(0), self.optimizer.state[self.model.up.weight]["edited"]

    def state(self, options):
        return dict(zip("mo", get_state_dict(self.model, self.optimizer, options=options)))

    def load(self, folder, options=None):
        dcp.load(state := self.state(options), checkpoint_id=folder)
        parts = {"model_state_dict": state["m"], "optim_state_dict": state["o"]}
        set_state_dict(self.model, self.optimizer, **parts, options=options)
        return self


FLATTENED = StateDictOptions(flatten_optimizer_state_dict=True)


def train_and_resume(folder, layout):
    """Twelve steps, straight through and by way of a flattened, asynchronous checkpoint."""
    run = Run(layout)
    run.train(6)
    dcp.async_save(copy.deepcopy(run.state(FLATTENED)), checkpoint_id=folder / layout).result()
    return run.train(6), Run(layout).load(folder / layout, FLATTENED).train(6)


def averages(layout):
    run = Run(layout)
    if layout is None and dist.is_initialized():
        run.model = nn.parallel.DistributedDataParallel(run.model)
    run.train(12)
    outputs = run.outputs()
    run.optimizer.adopt_average(run.model)
    return outputs, run.train(3)


def clamped():
    return Run("fsdp").train_clamped(30)


def zero_redundancy():
    from torch.distributed.optim import ZeroRedundancyOptimizer

    make = functools.partial(ZeroRedundancyOptimizer, optimizer_class=StochasticBundle)
    run, resumed = Run(make=make), Run(make=make)
    before = run.train(0)
    run.train(6)
    run.optimizer.consolidate_state_dict()
    saved = [run.optimizer.state_dict() if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(saved)
    resumed.model.load_state_dict(run.model.state_dict())
    resumed.optimizer.load_state_dict(copy.deepcopy(saved[0]))
    return before, run.train(6), resumed.train(6)


def shared_refreshes():
    """The result, and how many bases this rank refreshed."""
    run = Run(make=functools.partial(StochasticBundle, replicas=dist.group.WORLD))
    real = kronecker._orthogonal_iteration
    with mock.patch.object(kronecker, "_orthogonal_iteration", wraps=real) as refresh:
        return run.train(12), sum(len(call.args[0]) for call in refresh.call_args_list)


def random_starts():
    """For a drawn matrix and a correlated one, which are sharded by columns and step in pieces."""
    from torch.distributed.tensor import Shard, distribute_tensor

    torch.manual_seed(0)
    drawn, mesh = torch.randn(1024, 512), dist.init_device_mesh("cpu", (2,))
    weights = [distribute_tensor(x, mesh, [Shard(1)]) for x in (drawn, drawn + drawn[:, :1] / 2)]
    for weight in weights:
        weight.grad = torch.ones_like(weight)
    optimizer = StochasticBundle(weights, metric="diagonal")
    optimizer.step()
    return [optimizer.state[weight]["random_start"].item() for weight in weights]


def refuses_fsdp1():
    from torch.distributed.fsdp import FullyShardedDataParallel

    messages = []
    for original in (False, True):
        model = FullyShardedDataParallel(
            Model(), use_orig_params=original, device_id=torch.device("cpu")
        )
        try:
            StochasticBundle(model.parameters())
        except ValueError as error:
            messages.append(str(error))
    return messages


def one_rank_without_gradients():
    x, total = torch.ones(2, requires_grad=True), torch.tensor(100.0)
    x.grad = torch.ones(2) if dist.get_rank() else None
    StochasticBundle([x]).step(loss=1.0)
    dist.all_reduce(total)
    return total.item()


def jobs(folder):
    count = dist.get_world_size()
    own = {layout: functools.partial(train_and_resume, folder, layout) for layout in LAYOUTS[count]}
    own |= {
        ("averages", name): functools.partial(averages, name) for name in [None, *LAYOUTS[count]]
    }
    others = clamped, zero_redundancy, shared_refreshes, refuses_fsdp1, one_rank_without_gradients
    return own | {job.__name__: job for job in (*others, random_starts) if count == 2}


if __name__ == "__main__":
    serve(jobs)
