import pathlib
import subprocess
import sys

import pytest
import torch

from tests.devices import accelerator_checks
from tests.support.versions import needs_stand_in

# The same checks run in this process on any real accelerator.
if torch.cuda.is_available() or torch.backends.mps.is_available():
    TestOnRealDevice = accelerator_checks.on_real_device()


@needs_stand_in
@pytest.mark.parametrize("name", ["standin_checks.py", "standin_layers.py"])
def test_on_the_stand_in_device(name):
    """In a process of its own, since registering the device changes what other libraries detect."""
    checks = pathlib.Path(__file__).with_name(name)
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", checks],
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stdout + run.stderr
