"""How far two numbers may differ and still agree."""

from dataclasses import dataclass
from typing import Any

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.offloading.scenario import Scenario

TIGHT = 1e-12
"""Relative. Actions this close to the best are reported as optimal, and make a claim's premise."""
LOOSE = 1e-9
"""Relative. Values this close agree, and actions this close meet a claim's conclusion."""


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

    @property
    def is_default(self) -> bool:
        return self.rtol is None and self.atol is None

    def around(self, expected: Array, scenario: Scenario) -> Any:
        """The default absolute part follows the costs, so that their unit does not matter."""
        costs = (scenario.offload_cost, scenario.penalty_cost, scenario.local_cost)
        atol = TIGHT * min(filter(None, costs), default=0) if self.atol is None else self.atol
        return (LOOSE if self.rtol is None else self.rtol) * abs(expected) + atol

    def __str__(self) -> str:
        given = [f"{name} = {value}" for name, value in vars(self).items() if value is not None]
        return " and ".join(given)
