"""Runs named jobs on several gloo ranks on loopback, and brings each rank's results back."""

import datetime
import os
import pathlib
import subprocess
import sys
import traceback

import pytest
import torch
import torch.distributed as dist


def launch(module, folder, count=2, **environment):
    """Run `module`, which calls `serve`, as `count` ranks."""
    root, environment = pathlib.Path(__file__).parents[2], os.environ | environment
    commands = (
        [sys.executable, "-m", module, str(rank), str(count), folder] for rank in range(count)
    )
    ranks = [subprocess.Popen(command, cwd=root, env=environment) for command in commands]
    try:
        assert [rank.wait(600) for rank in ranks] == [0] * count
    finally:
        for rank in ranks:
            rank.kill()
    return folder


def serve(make_jobs):
    rank, count, folder = int(sys.argv[1]), int(sys.argv[2]), pathlib.Path(sys.argv[3])
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(count))
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, count, rank)
    outcomes = {}
    for key, job in make_jobs(folder).items():
        try:
            outcomes[key] = job()
        except Exception:  # the test of this job shows it
            outcomes[key] = traceback.format_exc()
    torch.save(outcomes, folder / f"rank-{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


def results(folder, key):
    every = [torch.load(path)[key] for path in sorted(folder.glob("rank-*.pt"))]
    for result in every:
        if isinstance(result, str):
            pytest.fail(result)
    return every
