"""Editors, LightningCLI and the API page see every option, with its true default."""

import dataclasses
import inspect
import pathlib
import re

import pytest

import torchprox

PUBLIC = {name: getattr(torchprox, name) for name in torchprox.__all__ if name != "prox"}
PUBLIC |= {name: getattr(torchprox.prox, name) for name in torchprox.prox.__all__}
RESULTS = {"Envelope", "Evaluations", "Iteration", "Result", "Status"}  # users do not make these


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - RESULTS))
def test_every_argument_is_spelled_out_and_documented(name):
    text = inspect.getdoc(PUBLIC[name])
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^    (\w[\w, ]*):", text, re.M))))
    parameters = inspect.signature(PUBLIC[name]).parameters
    assert not [p for p in parameters.values() if p.kind is p.VAR_KEYWORD]
    assert parameters.keys() <= described
    assert ">>>" in text


@pytest.mark.parametrize("name", [name for name in PUBLIC if hasattr(PUBLIC[name], "_OPTIONS")])
def test_an_optimizers_defaults_are_its_options_own(name):
    parameters = inspect.signature(PUBLIC[name]).parameters
    own = {field.name: field.default for field in dataclasses.fields(PUBLIC[name]._OPTIONS)}
    if name == "BAXG":  # solve_saddle shares the options, and chooses its method
        own["method"] = None
    assert {key: parameters[key].default for key in own} == own


def test_the_api_page_lists_every_name():
    page = (pathlib.Path(__file__).parents[2] / "docs" / "api.md").read_text()
    assert set(re.findall(r":: torchprox\.(\w+)$", page, re.M)) == set(torchprox.__all__)
