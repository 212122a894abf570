"""Where a run starts: in one state, or in one that is drawn from a start distribution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.mdp import MDP

Start = Label | None
"""A state to start from, or None for the model's own start, which may be a distribution."""

NO_ONE_START = "the model has a start distribution, and this answer is for one state, so name one"


@dataclass(frozen=True, eq=False)
class Initial:
    """The `positions` of the states in which a run may start, and their `probabilities`."""

    positions: list[int]
    probabilities: tuple[Fraction, ...] = (Fraction(1),)

    def mean(self, figure_of: Callable[[int], Any]) -> Any:
        """The expectation of a figure of a state's position, or None if some state has none.

        The mean of fractions is exact.
        """
        figures = [figure_of(position) for position in self.positions]
        if any(figure is None for figure in figures):
            return None
        if len(figures) == 1:
            return figures[0]
        terms = [p * figure for p, figure in zip(self.probabilities, figures, strict=True)]
        if all(isinstance(term, Fraction) for term in terms):
            return sum(terms)
        return math.fsum(terms)

    def vector(self, size: int) -> Array:
        """The probability of starting in each of `size` states."""
        vector = np.zeros(size)
        vector[self.positions] = self.probabilities
        return vector


def initial_of(mdp: MDP, start: Start = None) -> Initial:
    """The distribution of the first state of a run from `start`."""
    if start is not None:
        return Initial([mdp.index(start)])
    if mdp.start_probabilities is None:
        return Initial([mdp.starts[0]])
    return Initial(list(mdp.starts[: len(mdp.start_probabilities)]), mdp.start_probabilities)
