"""What has to hold for a new kind of claim."""

import pytest

import classics
from mdpvalidate import check_structure
from mdpvalidate.cli.structure import structure
from mdpvalidate.structure.parsing import _SHAPES
from mdpvalidate.structure.values import Monotone


@pytest.mark.parametrize("shape", _SHAPES)
def test_the_help_lists_each_shape(shape):
    subject, _, adjective = shape.partition(" ")
    lines = [line.strip() for line in structure.help.splitlines()]
    assert any(line.startswith(f"{subject} ") and adjective in line for line in lines)


def test_weights_that_do_not_sum_to_one_are_refused(monkeypatch):
    def doubling(self, solved):
        lower, upper = solved.grid.edges(self.variables)
        yield self.at_most(solved, upper, [(2, lower)], [lower, upper], "twice the one before it")

    monkeypatch.setattr(Monotone, "cases", doubling)
    with pytest.raises(AssertionError, match="must sum to 1"):
        check_structure(classics.replacement, "value increasing in wear")
