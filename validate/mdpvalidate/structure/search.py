"""What `structure` was asked: which claims, on which states, at which parameter settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.problems.grid import Axis
from mdpbuild.problems.problem import Problem
from mdpvalidate.reference.built import every_horizon, horizons_of
from mdpvalidate.run.setup import Setup
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.parsing import Named
from mdpvalidate.structure.scope import Where

_EACH_HORIZON_UP_TO = 100
# Of a longer run, the first horizons are all tested, since a solution changes most in those.
_FIRST_HORIZONS = 30
_LATER_HORIZONS = 15


@dataclass(frozen=True)
class Search:
    """A search for counterexamples to some claims."""

    setup: Setup
    claims: Sequence[Claim]
    """A survey has none until its first parameter setting has shown which ones fit the model."""
    is_survey: bool
    named_claims: Named
    where: Where
    states: Sequence[object]
    """Further start states."""
    axes: Sequence[Axis]
    points: Sequence[Problem]
    """The parameter settings. A finding names one by its position here."""

    def horizons(self, problem: Problem) -> Sequence[Horizon]:
        """The horizons at which one parameter setting is tested, in ascending order."""
        return horizons_of(problem, partial(tested_horizons, is_all=self.setup.all_horizons))


def tested_horizons(last: Horizon, is_all: bool) -> Sequence[Horizon]:
    """Each horizon or, of a long run, the first ones, a geometric spread and the last two."""
    every = every_horizon(last)
    if is_all or len(every) <= _EACH_HORIZON_UP_TO:
        return every
    later = np.geomspace(_FIRST_HORIZONS, last, _LATER_HORIZONS).round().astype(int).tolist()
    return sorted({*every[:_FIRST_HORIZONS], *later, last - 1, last})
