"""Making a failing setting simpler, one parameter at a time."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import permutations

from mdpbuild.problems.ranges import Range, Region, Setting, Value
from mdpvalidate.ranges.drawing import nearest_to_zero

_DENOMINATORS = (1, 2, 3, 4, 5, 10, 20, 100, 1000)
_SMALL_NUMBERS = [
    Fraction(text) for text in ("0", "1", "2", "3", "1/2", "1/3", "2/3", "1/4", "3/4")
]
_MOST_TRIALS = 300
_LONGEST_TO_REARRANGE = 6
"""Moving one entry of a distribution onto another takes trials by the square of its length."""


def shrink(region: Region, setting: Setting, fails: Callable[[Setting], bool]) -> Setting:
    """Give each parameter the simplest value at which the setting still `fails`, until none moves.

    The last setting for which `fails` was true is the one that is returned.
    """
    tried: set[tuple[Value, ...]] = set()
    has_moved = True
    while has_moved:
        has_moved = False
        for each in region.ranges:
            for value in simpler_values(each, setting[each.key]):
                trial = {**setting, each.key: value}
                values = tuple(trial.values())
                if values in tried or len(tried) >= _MOST_TRIALS:
                    continue
                tried.add(values)
                if fails(trial):
                    setting = trial
                    has_moved = True
                    break
    return setting


def simpler_values(within: Range, value: Value) -> list[Value]:
    """Some values of the range that are simpler than `value`, the simplest first."""
    others: set[Value]
    if isinstance(value, tuple):
        others = set(_distributions_near(value))
    else:
        others = {each for each in _numbers_near(within, value) if each in within}
    simpler = [each for each in others if _complexity(each) < _complexity(value)]
    return sorted(simpler, key=lambda each: (_complexity(each), each))


def _complexity(value: Value) -> tuple[int, ...]:
    if isinstance(value, tuple):
        return math.lcm(*(entry.denominator for entry in value)), sum(map(bool, value))
    return abs(value.numerator) + value.denominator, value.denominator, value < 0


def _numbers_near(within: Range, number: Fraction) -> Iterator[Fraction]:
    for small in _SMALL_NUMBERS:
        yield small
        yield -small
    yield from (end for end in (within.low, within.high) if end is not None)
    for denominator in _DENOMINATORS:
        yield Fraction(math.floor(number * denominator), denominator)
        yield Fraction(math.ceil(number * denominator), denominator)
    # Whole numbers on the way to 0. From one pass to the next, these bisect.
    distance = int(number - nearest_to_zero(within))
    while distance:
        yield Fraction(int(number) - distance)
        distance = int(Fraction(distance, 2))


def _distributions_near(chances: tuple[Fraction, ...]) -> Iterator[tuple[Fraction, ...]]:
    for denominator in _DENOMINATORS:
        yield _rounded(chances, denominator)
    places = range(len(chances))
    for certain in places:
        yield tuple(Fraction(place == certain) for place in places)
    if len(chances) <= _LONGEST_TO_REARRANGE:
        for source, target in permutations(places, 2):
            moved = list(chances)
            moved[target] += moved[source]
            moved[source] = Fraction(0)
            yield tuple(moved)


def _rounded(chances: tuple[Fraction, ...], denominator: int) -> tuple[Fraction, ...]:
    """The nearest distribution with that denominator, by the method of largest remainders."""
    weights = [math.floor(chance * denominator) for chance in chances]
    by_remainder = sorted(range(len(chances)), key=lambda at: -(chances[at] * denominator % 1))
    for place in by_remainder[: denominator - sum(weights)]:
        weights[place] += 1
    return tuple(Fraction(weight, denominator) for weight in weights)
