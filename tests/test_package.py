import pathlib
import re
import shutil
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[1]


def call(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout(source, tmp_path):
    project, target = tmp_path / "project", tmp_path / "target"
    shutil.copytree(
        ROOT / "torchprox", project / "torchprox", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, project)
    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-build-isolation", "--no-index"),
    )
    if source == "wheel":
        call(*pip, "wheel", *offline, "-w", tmp_path, project)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = "git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for command in (["init"], ["add", "."], ["commit", "-m", "test"]):
            call(*git, *command)
        requirement = f"git+{project.as_uri()}"
    call(*pip, "install", *offline, "--target", target, requirement)
    script = "import torch, torchprox as t; "
    script += "print(t.__file__, t.minimize(torch.abs, torch.ones(1)).success)"
    assert call(sys.executable, "-c", script, cwd=target).split() == [
        str(target / "torchprox/__init__.py"),
        "True",
    ]
    assert (target / "torchprox/py.typed").exists()


LEVELS = [
    ["core"],
    ["numerics"],
    ["prox"],
    ["layers", "optim"],
    ["bundle", "trust_region", "saddle", "stochastic", "monitor"],
    ["games", "multipliers"],
    ["minimize"],
]


def test_imports_point_one_way():
    level = {name: index for index, names in enumerate(LEVELS) for name in names}
    for path in (ROOT / "torchprox").glob("*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        for other in re.findall(r"^ *from torchprox\.(\w+)", path.read_text(), re.M):
            assert other == own or level[other] < level[own], (path, other)


def sources(pattern):
    """The files of the package in which `pattern` occurs."""
    paths = (ROOT / "torchprox").rglob("*.py")
    found = (path for path in paths if re.search(pattern, path.read_text(), re.M))
    return {path.relative_to(ROOT / "torchprox").as_posix() for path in found}


def test_other_families_use_only_the_trust_regions_exports():
    insiders = sources(r"^ *from torchprox\.trust_region\.")
    assert {path.split("/")[0] for path in insiders} == {"trust_region"}


def test_private_and_distributed_torch_stay_in_their_places():
    private = r"\btorch(\.\w+)*\._(?!foreach_|_)|^ *from torch(\.\w+)* import _"
    assert sources(private) == {"core/torch_private.py"}
    assert {path.split("/")[0] for path in sources(r"^ *(from|import) torch\.distributed")} == {
        "core"
    }
