"""Known numbers that Python holds as floats, and so rounds."""

import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from mdpvalidate.proving.obstacles import Unfollowed


def _compared(comparison: Callable[[Any, Any], bool]) -> Any:
    def method(self: "Rounded", other: object) -> Any:
        if not isinstance(other, int | Fraction | float):
            return NotImplemented
        return agreed(comparison, self, other)

    return method


class Rounded(Fraction):
    """An exact number, with the value that is `held` for it when plain Python runs the code.

    Equations use the exact number. A decision, such as `0.1 + 0.2 > 0.3`, is followed only if it
    comes out the same for both.
    """

    __slots__ = ("held",)
    held: Any

    __eq__ = _compared(operator.eq)
    __lt__ = _compared(operator.lt)
    __le__ = _compared(operator.le)
    __gt__ = _compared(operator.gt)
    __ge__ = _compared(operator.ge)
    __hash__ = Fraction.__hash__

    def __bool__(self) -> bool:
        return bool(agreed(bool, self))

    def __float__(self) -> float:
        return float(self.held)

    def __abs__(self) -> Any:
        return with_held(abs(exact(self)), abs(self.held))


def exact(value: Any) -> Any:
    return Fraction(value.numerator, value.denominator) if type(value) is Rounded else value


def held(value: Any) -> Any:
    return value.held if type(value) is Rounded else value


def with_held(number: Any, in_python: Any) -> Any:
    """The exact `number`, for which plain Python has `in_python`. An infinity stays as it is."""
    if isinstance(number, float):
        return number
    if not isinstance(in_python, float) and in_python == exact(number):
        return in_python
    result = Rounded(exact(number))
    result.held = float(in_python) if isinstance(in_python, float) else in_python
    return result


def agreed(decide: Callable[..., Any], *numbers: Any) -> Any:
    """The result of a comparison or of rounding, which floats must give too."""
    result = decide(*map(exact, numbers))
    if result != decide(*map(held, numbers)):
        shown = " and ".join(repr(held(each)) for each in numbers)
        raise Unfollowed(
            f"a decision on {shown}, which floats and exact arithmetic make differently. "
            "Use whole numbers or fractions there"
        )
    return result
