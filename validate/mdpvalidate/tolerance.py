"""How far two numbers may differ and still agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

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


@dataclass(frozen=True, eq=False)
class Allowance:
    """How far each of some figures may be off, given the `sizes` of which `rtol` is a share.

    Working out how much has cancelled in a figure takes time. So `units(rows)` takes the place of
    `unit` only for the rows that need it. The reference itself may be off by `solver_error`, and
    by `box_error` for its truncation. A case that these could decide is inconclusive.
    """

    tolerance: Tolerance
    sizes: Array
    unit: Array | float
    units: Callable[[Array], Array | float] | None = None
    solver_error: Array | float = 0
    box_error: Array | float = 0

    def limits(self, tolerance: Tolerance | None = None) -> Array:
        """What the user's tolerance, or another, allows each figure."""
        unit = self.units(np.arange(len(self.sizes))) if self.units else self.unit
        return (tolerance or self.tolerance).around(self.sizes, unit)

    @cached_property
    def doubt(self) -> Array | float:
        return self.solver_error + self.box_error

    def beyond(self, errors: Array) -> Array:
        """A mask of the errors that are surely too large. NaN always is."""
        if errors.dtype == object and self.tolerance.is_default:  # Fractions have no tolerance.
            return ~(errors <= self.doubt)
        if np.any(self.doubt):
            errors = errors - self.doubt
        # "Not within" is tested, and not "beyond", since every comparison with NaN is false.
        failed = ~(errors <= self.tolerance.around(self.sizes, self.unit))
        if self.units and len(rows := np.flatnonzero(failed)):
            allowed = self.tolerance.around(self.sizes[rows], self.units(rows))
            failed[rows] = ~(errors[rows] <= allowed)
        return failed

    def undecided(self, errors: Array) -> Array | None:
        """A mask of the errors that may be too large, or None if the reference is in no doubt.

        A solver's bound is far above its usual error. So two solvers that agree within the default
        tolerance confirm each other, whatever that bound.
        """
        if not np.any(self.doubt):
            return None
        allowed = self.limits()
        confirmed = np.minimum(allowed, self.limits(Tolerance()))
        return ~(errors <= np.maximum(allowed - self.solver_error, confirmed) - self.box_error)

    def needed_rtol(self, errors: Array) -> float:
        """The least `rtol` that surely allows all of `errors`."""
        excess = np.asarray(
            errors + self.doubt - self.limits(replace(self.tolerance, rtol=0)), float
        )
        rows = ~(excess <= 0) & ~(errors == 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = excess[rows] / np.abs(self.sizes[rows].astype(float))
        return float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max(initial=0))
