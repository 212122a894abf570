"""Each public function explains its arguments, and has an example that runs."""

import doctest
import importlib
import inspect

import pytest

import mdpbuild
import mdpvalidate
from mdpvalidate import testing
from places import ROOT

NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mdpbuild, mdpvalidate, testing)
    for name in module.__all__
}
FUNCTIONS = {name: each for name, each in NAMES.items() if not inspect.isclass(each)}
FUNCTIONS |= {name: getattr(mdpbuild.Model, name) for name in ("from_functions", "from_rates")}
WITH_EXAMPLES = [
    ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__")
    for base, package in ((ROOT, "mdpbuild"), (ROOT / "validate", "mdpvalidate"))
    for path in sorted((base / package).rglob("*.py"))
    if ">>> " in path.read_text()
]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_explains_its_arguments_and_has_an_example(name):
    text = FUNCTIONS[name].__doc__
    arguments = inspect.signature(FUNCTIONS[name]).parameters
    assert ">>> " in text and set(arguments) - explained(text) == set()


def explained(docstring):
    """The names that head an entry under Parameters."""
    section = inspect.cleandoc(docstring).partition("Parameters\n----------\n")[2].split("\n\n")[0]
    heads = [line.partition(" : ")[0] for line in section.splitlines() if line[:1] != " "]
    return {name.strip(" *") for line in heads for name in line.split(",")}


def test_an_argument_that_is_only_mentioned_is_not_explained():
    text = "Solve at a horizon.\n\nParameters\n----------\nstates, seed\n    The state.\n\nrtol"
    assert explained(text) == {"states", "seed"}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, tried = doctest.testmod(importlib.import_module(module), optionflags=flags)
    assert tried and not failed
