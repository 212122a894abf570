"""What the file or the matrices behind an MDP could not say: digits, names and settings."""

from dataclasses import dataclass, field

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label

SETTINGS = frozenset({"maximize", "discount", "terminal_values", "stage_rate", "starts"})
"""The fields of an MDP that take a default where its source is silent."""


@dataclass(frozen=True)
class Rounding:
    """How far numbers may have moved when they were stored.

    Each is a sum of up to `terms` numbers, that were written with `digits` significant digits or
    with `places` decimal places. If `digits` is 0 they were not rounded in decimal. `relative` is a
    further error, such as that of scaling a row to sum to 1.
    """

    digits: int = 0
    places: int = 0
    terms: int = 1
    relative: float = 0

    def __bool__(self) -> bool:
        return bool(self.digits or self.relative)

    def __str__(self) -> str:
        return f"up to {self.digits} digits" if self.digits else "reduced precision"

    def last_digit(self, sizes: Array) -> Array | float:
        """Half a unit of the last digit of numbers of these sizes, for each of the terms."""
        if not self.digits:
            return 0.0
        # The power of ten of the first digit. 1e-14 keeps an exact power from being rounded down.
        leading = np.floor(np.log10(np.maximum(sizes, 1e-300)) + 1e-14)
        return self.terms * 0.5 * 10.0 ** np.maximum(leading - self.digits + 1, -self.places)


@dataclass(frozen=True)
class Origin:
    """What the source of an MDP left open. `unstated` are the `SETTINGS` that it left out.

    The labels in `unnamed` only tell the actions of a state apart. With `is_padded`, the source
    had to give every state every action. `mean_errors` says for each pair how far rounding may have
    moved its expected cost or reward.
    """

    probabilities: Rounding = Rounding()
    amounts: Rounding = Rounding()
    unstated: frozenset[str] = frozenset()
    unnamed: frozenset[Label] = frozenset()
    is_padded: bool = False
    mean_errors: Array | None = field(default=None, compare=False)
    named_roles: frozenset[str] = frozenset()
    """The roles in `--names` whose column or array the file has."""
