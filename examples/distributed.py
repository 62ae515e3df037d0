"""Train under FSDP2 with StochasticBundle, and save a distributed checkpoint.

    torchrun --nproc-per-node 2 examples/distributed.py

Run it again, with any number of processes, to go on from the checkpoint.
"""

import os

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard

import torchprox
from common import DEVICE, arguments, digits

args = arguments("distributed", __doc__)
if DEVICE.type == "cuda":
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
dist.init_process_group("nccl" if DEVICE.type == "cuda" else "gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

model = nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10)).to(DEVICE)
fully_shard(model, mesh=dist.device_mesh.init_device_mesh(DEVICE.type, (ranks,)))
optimizer = torchprox.StochasticBundle(model.parameters())

checkpoint = args.out / "checkpoint"
if checkpoint.exists():
    weights, state = get_state_dict(model, optimizer)
    dcp.load({"model": weights, "optimizer": state}, checkpoint_id=checkpoint)
    set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state)

images, labels = (data[rank::ranks] for data in digits())
with torchprox.TensorBoardLogger(args.out) as logger:
    logger.watch(optimizer)
    for rows in torch.randint(len(images), (5 if args.quick else 200, 32)):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(images[rows]), labels[rows])
        loss.backward()
        optimizer.step(loss=loss)

weights, state = get_state_dict(model, optimizer)
dcp.save({"model": weights, "optimizer": state}, checkpoint_id=checkpoint)
if rank == 0:
    print("step {iteration:.0f}: mean loss over ranks {loss:.3f}".format(**optimizer.stats))
dist.destroy_process_group()
