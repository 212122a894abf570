"""The value of each action at one stage, and which actions are optimal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpbuild._support.numerals import Number
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp.pair_table import PairTable

TIGHT = 1e-12
"""Relative. Actions this close to the best are optimal, and may be the premise of a claim."""
LOOSE = 1e-9
"""Relative. Values this close agree, and actions this close meet the conclusion of a claim."""


@dataclass(frozen=True, eq=False)
class Choices:
    """The cost to go of each pair in `table`, given that its decision takes effect.

    Ties are judged on these `costs`, relative to the size of the terms that make up a state's
    best one. `terms()` gives that size for each pair. With `exact`, ties need no tolerance.
    """

    table: PairTable
    costs: Array
    terms: Callable[[], Array]
    exact: bool
    takes_effect: bool

    @cached_property
    def least(self) -> Array:
        """The least cost of each state."""
        return np.minimum.reduceat(self.costs, self.table.first)

    @cached_property
    def gaps(self) -> Array:
        """How far each pair is from the best. If no decision takes effect, all are best."""
        gaps = self.costs - np.repeat(self.least, self.table.counts)
        return gaps if self.takes_effect else 0 * gaps

    @cached_property
    def scale(self) -> Array:
        """The size of each state's least cost, had none of its terms cancelled."""
        return np.maximum.reduceat(np.where(self.gaps == 0, self.terms(), 0), self.table.first)

    @cached_property
    def optimal(self) -> Array:
        """A mask of the optimal pairs."""
        return self.within(TIGHT)

    def within(self, tolerance: float, floor: Number = 0) -> Array:
        """A mask of the pairs whose gap is at most `tolerance` times the scale plus `floor`."""
        if self.exact:
            return self.gaps == 0
        return self.gaps <= np.repeat(tolerance * (self.scale + floor), self.table.counts)

    def margin_of_best(self, tolerance: float) -> Array:
        """How far each state's best pairs are ahead of those that are not within `tolerance`."""
        gaps = np.where(self.within(tolerance), np.inf, self.gaps.astype(float))
        return np.minimum.reduceat(gaps, self.table.first)

    def first_optimal(self) -> Array:
        """The first optimal pair of each state."""
        chosen = np.flatnonzero(self.optimal)
        return chosen[np.searchsorted(chosen, self.table.first)]
