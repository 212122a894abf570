"""The figures that one truncation gives, and how far they are from another's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.stage import Stage

_MOST_DIGITS = 13
"""Further ones are the solver's rounding, even where two boxes agree in them."""


@dataclass(frozen=True)
class Readings:
    """The `values` that must converge, of which the first is the one that a refusal quotes.

    NaN stands for a figure that is undefined. A change of a value is measured against its own size
    plus its entry in `floors`. At an infinite horizon, `followed` gives the solved stages whose
    policies earn these values, so that their reliance on the edge can be tested.
    """

    values: Array
    floors: Array | float = 0
    followed: Callable[[], Sequence[Stage]] = tuple
    counted: Callable[[], Sequence[Stage]] = tuple
    """Gives those policies' chains, solved for each count among the values."""
    is_of_given_policy: bool = False
    """Whether no wider box can change that policy, as it can an optimal one."""
    unseen: float = 0
    """The share by which the values may be off although every box agrees on them."""

    def change_from(self, other: "Readings") -> float:
        """The largest relative change of a value. It is 1 if the two cannot be compared."""
        if self.values.shape != other.values.shape:
            return 1.0
        are_undefined = np.isnan(self.values) & np.isnan(other.values)
        differ = (self.values != other.values) & ~are_undefined
        sizes = np.fmax(np.abs(self.values) + self.floors, np.abs(other.values) + other.floors)
        with np.errstate(invalid="ignore"):
            changes = np.abs(self.values[differ] - other.values[differ]) / sizes[differ]
        return float(np.nan_to_num(changes, nan=1).max(initial=0).clip(max=1))


def cancelling_floor(mdp: MDP) -> float:
    """A floor for a figure in which amounts of both signs may cancel to 0, and else 0."""
    parts = [pair_table(mdp).cost, *(event.cost(mdp.cost_weights) for event in mdp.events)]
    if mdp.terminal_values is not None:
        parts.append(mdp.sign * mdp.terminal_values)
    amounts = np.concatenate(parts)
    if not amounts.min() < 0 < amounts.max():
        return 0
    return 1e-3 * float(np.abs(amounts[amounts != 0]).min() * (mdp.stage_rate or 1))


def digits_of(change: float) -> int:
    """The significant digits that a relative `change` leaves as they are."""
    return math.floor(-math.log10(max(change, 10.0**-_MOST_DIGITS)))


def rounded(figure: float | None, digits: int | None) -> float | None:
    if figure is None or digits is None:
        return figure
    return float(f"{figure:.{digits}g}")


def rounded_beside(figure: float | None, earlier: float | None, digits: int | None) -> float | None:
    """`figure`, with no more digits than it shares with the `earlier` one of a narrower box.

    A figure far below its floor may share none. It is then 0, as far as any box shows.
    """
    if digits is None or not figure or earlier is None or figure == earlier:
        return rounded(figure, digits)
    shared = digits_of(abs(figure - earlier) / abs(figure))
    return rounded(figure, min(shared, digits)) if shared > 0 else 0.0
