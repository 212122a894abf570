"""Numbers as people write them: read exactly, and with the precision that they were given."""

import math
import numbers
import re
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction

from mdpbuild.errors import InputError

Number = int | float | Fraction
Horizon = int | float
"""A whole number of time steps, or `math.inf`."""

_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_NUMBER = re.compile(rf"([+-]?{_DECIMAL})\s*(?:/\s*({_DECIMAL})|(%))?")
_LARGEST = 10**300


def to_fraction(value: object, name: str = "the value") -> Fraction:
    """Read a finite number exactly as it is written, so that 0.1 and "0.1" are both 1/10."""
    number = None
    if isinstance(value, numbers.Rational) and not isinstance(value, bool):
        number = Fraction(int(value.numerator), int(value.denominator))
    elif isinstance(value, str | numbers.Real | Decimal):
        text = str(value).strip().replace("\N{MINUS SIGN}", "-").replace("_", "")
        # Python refuses to read an integer of more than 4,300 digits.
        match = _NUMBER.fullmatch(text) if len(text) < 4000 else None
        if match:
            numerator, denominator, percent = match.groups()
            divisor = Fraction(100 if percent else denominator or 1)
            number = Fraction(numerator) / divisor if divisor else None
    if number is None or abs(number) > _LARGEST:
        raise InputError(
            f"{name} must be a finite number such as 3, 0.25 or 1/4, not {_quoted(value)}"
        )
    return number


def to_integer(value: object, name: str, least: int | None = None) -> int:
    """Read a whole number, which may be written as 5, "5", 5.0 or 1e9."""
    try:
        number = to_fraction(value, name)
    except InputError:
        number = None
    if number is None or number.denominator != 1 or (least is not None and number < least):
        bound = "" if least is None else f" of at least {least}"
        raise InputError(f"{name} must be a whole number{bound}, not {_quoted(value)}")
    return int(number)


def to_horizon(value: object, name: str = "horizon", least: int = 1) -> Horizon:
    if str(value).strip().lower() in ("inf", "+inf", "infinity", "infinite"):
        return math.inf
    return to_integer(value, name, least)


def to_discount(value: object) -> Number:
    discount = to_fraction(value, "discount")
    if not 0 <= discount <= 1:
        raise InputError(f"discount must be from 0 to 1, not {value}")
    return discount


def _quoted(value: object) -> str:
    return (repr(value) if isinstance(value, str) else str(value))[:60]


def fraction_text(number: Fraction | int) -> str:
    """`str(number)`, which Python refuses past 4,300 digits."""
    numerator = Decimal(number.numerator)
    denominator = Decimal(number.denominator)
    return f"{numerator:f}" if denominator == 1 else f"{numerator:f}/{denominator:f}"


def to_json_number(number: Fraction) -> int | float | str:
    """The plainest JSON value that `to_fraction` reads back as `number`."""
    if number.denominator == 1:
        return int(number)
    return float(number) if to_fraction(float(number)) == number else fraction_text(number)


def written_digits(text: str) -> tuple[int, int]:
    """The significant digits and the decimal places of a number written in decimal."""
    mantissa, _, exponent = text.lower().partition("e")
    whole, _, decimals = mantissa.lstrip("+-").partition(".")
    return len((whole + decimals).lstrip("0")), len(decimals) - int(exponent or 0)


def rounding_slack(probabilities: Iterable[object]) -> float:
    """How far written probabilities may miss a sum of 1 through their rounding alone.

    Trailing zeros are often dropped, so all are taken to be as precise as the longest, whether
    that means decimal places or significant digits. Fractions are exact. So is a list with one
    decimal place: 0.3, 0.3, 0.3 is a mistake, where 0.33, 0.33, 0.33 is thirds.
    """
    texts = [str(entry).strip() for entry in probabilities]
    texts = [text for text in texts if re.fullmatch(_DECIMAL, text) and float(text) > 0]
    if not texts:
        return 0.0
    significant, places = (max(column) for column in zip(*map(written_digits, texts), strict=True))
    if significant < 2 and places < 2:
        return 0.0
    slack = 0.0
    for text in texts:  # Each may be off by half a unit of its last digit.
        last_digit = math.floor(math.log10(min(float(text), 1))) - max(significant, 2) + 1
        slack += 0.5 * 10.0 ** max(-places, last_digit)
    # Just under the sum, so that a miss of exactly that much is refused whatever floats make of it.
    return min(slack * (1 - 1e-9), 0.025)


def split_list(text: str) -> list[str]:
    """The entries of "1,2", "(1, 2)", "[1 2]" or "1;2"."""
    inner = text.strip().strip("\"'").strip().lstrip("([{").rstrip(")]}").strip().rstrip(",;")
    for separator in ";,":
        if separator in inner:
            return [entry.strip().strip("\"'") for entry in inner.split(separator)]
    return inner.split()


def json_horizon(horizon: Horizon) -> int | str:
    """JSON has no infinity, so an infinite horizon is "inf", as in a scenario."""
    return horizon if isinstance(horizon, int) else "inf"
