"""The table of formats, and what has to agree with it."""

import re

import pytest

import mdpbuild
from mdpbuild.formats.kinds import FORMATS, is_model_file


@pytest.mark.parametrize("name", ["scenario.json", "scenario.toml"])
def test_no_format_takes_the_suffix_of_a_scenario(name):
    assert not is_model_file(name)


@pytest.mark.parametrize(
    ("function", "ability"), [(mdpbuild.export, "writable"), (mdpbuild.load, "readable")]
)
def test_the_docstrings_list_the_formats(function, ability):
    listed = re.search(r"one of ([^.]+)\.", function.__doc__)[1]
    expected = {name for name, kind in FORMATS.items() if getattr(kind, ability)}
    assert set(re.findall(r"\w+", listed)) - {"and"} == expected
