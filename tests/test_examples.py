"""Every example and benchmark runs to its end in a short mode."""

import math
import os
import pathlib
import re
import runpy
import subprocess
import sys

import pytest

from tests.support.events import read_events
from tests.support.versions import needs_fsdp_on_cpu

pytestmark = pytest.mark.filterwarnings("ignore")
EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"
PLAIN = sorted(
    {path.stem for path in EXAMPLES.glob("*.py")} - {"common", "finetune", "distributed"}
)
BENCHMARKS = [
    path for path in sorted(EXAMPLES.glob("benchmarks/*.py")) if "def main" in path.read_text()
]


@pytest.fixture
def run(monkeypatch):
    def run(script, *arguments):
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [script.name, *map(str, arguments)])
        runpy.run_path(str(script), run_name="__main__")  # inspect needs a str as __file__

    return run


def assert_logged(folder):
    folders = {path.parent for path in folder.rglob("events.*")}
    runs = map(read_events, folders)
    values = [value for events in runs for series in events.values() for value in series.values()]
    assert values
    assert not any(map(math.isnan, values))


@pytest.mark.parametrize("name", PLAIN)
def test_an_example_runs_and_logs(name, run, tmp_path):
    run(EXAMPLES / f"{name}.py", "--quick", "--out", tmp_path)
    assert_logged(tmp_path)


def test_finetune_runs_on_minilm(run, tmp_path, capsys):
    name = "sentence-transformers/all-MiniLM-L6-v2"
    run(EXAMPLES / "finetune.py", name, "--steps", 2, "--logs", tmp_path, "--rates", 1e-4)
    assert len(re.findall(r"held-out loss \d", capsys.readouterr().out)) == 3
    assert_logged(tmp_path)


@needs_fsdp_on_cpu
def test_torchrun_resumes_with_another_number_of_processes(tmp_path):
    loopback = {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "CUDA_VISIBLE_DEVICES": "",
    }
    for processes, step in ((2, 5), (1, 10)):
        command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
        command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        command += [EXAMPLES / "distributed.py", "--quick", "--out", tmp_path]
        run = subprocess.run(
            command, capture_output=True, text=True, timeout=200, env=os.environ | loopback
        )
        assert f"step {step}:" in run.stdout, run.stderr


@pytest.mark.parametrize("script", BENCHMARKS, ids=lambda path: path.stem)
def test_a_benchmark_prints_its_table(script, run, capsys):
    run(script, "--quick")
    assert re.search(r"\| --- \|.*\n\|.*\d", capsys.readouterr().out)
