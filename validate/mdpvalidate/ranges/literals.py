"""A fraction that can meet the floats in a model's code without rounding."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from mdpbuild._support.numerals import to_fraction


def _exact(operation: Callable[[Any, Any], Any], is_reflected: bool = False) -> Any:
    def method(self: Fraction, other: Any) -> Any:
        own = Fraction(self)
        if isinstance(other, float) and math.isfinite(other):
            # A float such as 1 / 3 stands for the fraction that it is the rounding of.
            other = own if float(own) == other else to_fraction(other)
        elif isinstance(other, Fraction):
            other = Fraction(other)
        result = operation(other, own) if is_reflected else operation(own, other)
        return ExactParameter(result) if isinstance(result, Fraction) else result

    return method


class ExactParameter(Fraction):
    """It reads a float as that prints. A plain `Fraction` of 3/10 is greater than 0.3.

    >>> p = ExactParameter(1, 10)
    >>> 3 * p <= 0.3, 0.3 - 3 * p
    (True, Fraction(0, 1))
    """

    __slots__ = ()

    __add__ = __radd__ = _exact(operator.add)
    __mul__ = __rmul__ = _exact(operator.mul)
    __sub__ = _exact(operator.sub)
    __rsub__ = _exact(operator.sub, is_reflected=True)
    __truediv__ = _exact(operator.truediv)
    __rtruediv__ = _exact(operator.truediv, is_reflected=True)
    __floordiv__ = _exact(operator.floordiv)
    __rfloordiv__ = _exact(operator.floordiv, is_reflected=True)
    __mod__ = _exact(operator.mod)
    __rmod__ = _exact(operator.mod, is_reflected=True)
    __pow__ = _exact(operator.pow)
    __eq__ = _exact(operator.eq)
    __lt__ = _exact(operator.lt)
    __le__ = _exact(operator.le)
    __gt__ = _exact(operator.gt)
    __ge__ = _exact(operator.ge)
    __hash__ = Fraction.__hash__

    def __neg__(self) -> Any:
        return self * -1

    def __abs__(self) -> Any:
        return -self if self < 0 else self

    def __repr__(self) -> str:
        return repr(Fraction(self))
