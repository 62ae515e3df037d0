"""The manual's code runs, its links lead somewhere, and it covers the whole interface."""

import dataclasses
import pathlib
import re

import pytest
import torch

import torchprox

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE = re.compile(r"```python\n(.*?)```", re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(CODE.findall(page.read_text())), names)
    results = [value for value in names.values() if isinstance(value, torchprox.Result)]
    assert all(torch.as_tensor(result.success).all() for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", CODE.sub("", page.read_text())):
        assert (page.parent / path).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("reference", {*torchprox.__all__} - {"prox"}),
        ("prox", torchprox.prox.__all__),
        ("statuses", torchprox.Status.__members__),
        ("bundle", torchprox.ProximalBundle._OPTIONS),
        ("trust-region", torchprox.TrustRegion._OPTIONS),
        ("least-squares", torchprox.LevenbergMarquardt._OPTIONS),
        ("multipliers", torchprox.ProximalMultipliers._OPTIONS),
        ("saddle", torchprox.BAXG._OPTIONS),
        ("games", torchprox.ProximalPoint._OPTIONS),
        ("games", torchprox.Extragradient._OPTIONS),
    ],
)
def test_every_name_and_option_is_documented(page, names):
    if dataclasses.is_dataclass(names):
        names = [field.name for field in dataclasses.fields(names)]
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [name for name in names if not re.search(f"`{name}[`(]", text)] == []
