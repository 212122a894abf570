"""How far two numbers may differ and still agree."""

import math
from dataclasses import dataclass
from typing import Any

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.choices import LOOSE, TIGHT


@dataclass(frozen=True)
class Tolerance:
    """A user's `rtol` and `atol` for values. None stands for the default."""

    rtol: float | None = None
    atol: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                if (number := to_fraction(value, name)) < 0:
                    raise InputError(f"{name} is {value}, but must not be negative")
                object.__setattr__(self, name, float(number))

    def widened(self, share: float) -> "Tolerance":
        """The tolerance with a further relative `share`."""
        if not share:
            return self
        return Tolerance(self.share + share, self.atol)

    @property
    def is_default(self) -> bool:
        return self.rtol is None and self.atol is None

    @property
    def share(self) -> float:
        return LOOSE if self.rtol is None else self.rtol

    def around(self, expected: Array, unit: Array | float) -> Any:
        """How far a value may be from `expected`.

        The default absolute part is a share of `unit`, which is the size of the model's smallest
        cost. So it does not matter in what unit the costs are given.
        """
        allowed = abs(expected) * self.share
        allowed[allowed == math.inf] = 0  # Only infinity itself is near infinity.
        allowed += TIGHT * unit if self.atol is None else self.atol
        return allowed

    def __str__(self) -> str:
        given = [f"{name} = {value}" for name, value in vars(self).items() if value is not None]
        return " and ".join(given)
