"""Seeded parameter settings, made of simple numbers.

A false claim often fails only at the end of a range, or at a tie such as `a == 2 * b`. Uniform
draws never meet those, and simple numbers often do.
"""

import math
from contextlib import suppress
from fractions import Fraction
from random import Random

from mdpbuild.errors import InputError
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import Range, Region, Setting, Value, fixed_value

_MOST_MISSES = 20_000
"""After so many draws in a row that repeat a setting or miss an assumption, none is left."""
_MISSES_TO_REFINE = 10
"""Simple numbers run out, so each run of so many repeats allows one more decimal place."""
_MOST_FURTHER_PLACES = 4
_DRAWS_BESIDE_AN_END = 30
"""How often the other parameters are drawn, to meet the assumptions at the end of one range."""

_KINDS = {"end": 25, "near an end": 15, "small denominator": 35, "hundredth": 25}
"""The percentage of each kind of number."""
_STEPS_FROM_AN_END = (20, 50, 100, 1000)
_LARGEST_DENOMINATOR = 10
_USUAL_WIDTH = 10
"""The part of an open range, next to its end, from which its small numbers come."""
_WIDE = 100
"""Half of the numbers of a wider range are drawn as if it were open, or none would be small."""
_LARGEST_WEIGHTS = (1, 3, 10, 10, 30)
_SHARE_OF_ZEROS = 0.3


def draw_settings(problem: Problem, region: Region, count: int, seed: int) -> list[Setting]:
    """So many distinct settings of the region, or fewer if no more are found."""
    generator = Random(seed)
    size = math.prod(map(_size, region.ranges))
    settings = _first_settings(problem, region, Random(seed))[:count]
    seen = {tuple(setting.values()) for setting in settings}
    misses = 0
    repeats = 0
    while len(settings) < count and len(seen) < size and misses < _MOST_MISSES:
        places = generator.randint(0, min(repeats // _MISSES_TO_REFINE, _MOST_FURTHER_PLACES))
        setting = {each.key: _draw(each, generator, places) for each in region.ranges}
        values = tuple(setting.values())
        misses += 1
        if values in seen:
            repeats += 1
            continue
        seen.add(values)
        if region.admits(problem, setting):
            settings.append(setting)
            misses = 0
            repeats = 0
    if not settings:
        assumed = region.assumed
        raise InputError(
            f"--assume {assumed}: none of {len(seen):,} settings from the ranges meets that. "
            "Widen a range, or narrow the ranges to where it holds."
        )
    return settings


def _first_settings(problem: Problem, region: Region, generator: Random) -> list[Setting]:
    """The defaults, all low ends, all high ends, and each end that the assumptions kept out."""
    numbers = [each for each in region.ranges if not each.length]
    lows = {each.key: each.low for each in numbers if each.low is not None}
    highs = {each.key: each.high for each in numbers if each.high is not None}
    single_ends = [{key: end} for ends in (lows, highs) for key, end in ends.items()]
    settings: list[Setting] = []
    for fixed in [_defaults(problem, region), lows, highs, *single_ends]:
        if not fixed or any(fixed.items() <= setting.items() for setting in settings):
            continue
        for _ in range(_DRAWS_BESIDE_AN_END):
            setting = {each.key: _draw(each, generator, 0) for each in region.ranges} | fixed
            if region.admits(problem, setting):
                settings.append(setting)
                break
    return settings


def _defaults(problem: Problem, region: Region) -> dict[str, Fraction]:
    """The numbers that the parameters have without a range, if they lie in it."""
    defaults = {}
    for each in region.ranges:
        with suppress(InputError):  # It has no default, or one that is no finite number.
            value = fixed_value(problem, each.key)
            if isinstance(value, Fraction) and value in each:
                defaults[each.key] = value
    return defaults


def _size(within: Range) -> float:
    """How many values a range has."""
    if within.length == 1 or (within.low is not None and within.low == within.high):
        return 1
    if within.is_whole and within.low is not None and within.high is not None:
        return min(int(within.high - within.low) + 1, 10**9)
    return math.inf


def _draw(within: Range, generator: Random, places: int) -> Value:
    if within.length:
        return _distribution(within.length, generator, places)
    while True:
        number = _number(within, generator, places)
        if number in within:
            return number


def _distribution(length: int, generator: Random, places: int) -> tuple[Fraction, ...]:
    """Small whole weights, some of them 0, divided by their sum."""
    largest = generator.choice(_LARGEST_WEIGHTS) * 10**places
    while True:
        weights = [
            0 if generator.random() < _SHARE_OF_ZEROS else generator.randint(1, largest)
            for _ in range(length)
        ]
        if total := sum(weights):
            return tuple(Fraction(weight, total) for weight in weights)


def _number(within: Range, generator: Random, places: int) -> Fraction:
    """A number that is likely to lie in the range."""
    (kind,) = generator.choices(list(_KINDS), list(_KINDS.values()))
    low = within.low
    high = within.high
    if low is None or high is None:
        return _of_any_magnitude(within, kind, generator, places)
    if kind == "end" or low == high:
        return generator.choice([low, high])
    if high - low > _WIDE and generator.random() < 0.5:
        return _of_any_magnitude(within, kind, generator, places)

    if kind == "near an end":
        step = (high - low) / generator.choice(_STEPS_FROM_AN_END)
        if within.is_whole:
            step = Fraction(math.ceil(step))
        return generator.choice([low + step, high - step])
    if within.is_whole:
        unit = Fraction(1)
    elif kind == "small denominator":
        unit = Fraction(1, generator.randint(2, _LARGEST_DENOMINATOR))
    else:
        unit = Fraction(1, 100)
        while 50 * unit > high - low:  # A narrow range needs finer steps.
            unit /= 10
        unit /= 10**places
    first = math.ceil(low / unit)
    last = math.floor(high / unit)
    return unit * generator.randint(first, max(first, last))


def _of_any_magnitude(within: Range, kind: str, generator: Random, places: int) -> Fraction:
    """A number on either side of the range's value nearest to 0, over several powers of ten."""
    origin = nearest_to_zero(within)
    if kind == "end":
        return origin
    if within.is_whole:
        # A whole number often sets the size of a model, so large ones are rare.
        distance = Fraction(round(10 ** ((2 + places / 4) * generator.random() ** 2)))
    elif kind == "near an end":
        distance = Fraction(1, generator.choice(_STEPS_FROM_AN_END))
    elif kind == "small denominator":
        denominator = generator.randint(1, 4)
        distance = Fraction(generator.randint(1, _USUAL_WIDTH * denominator), denominator)
    else:
        digits = Fraction(generator.randrange(10 * 10**places, 100 * 10**places), 10**places)
        distance = digits * Fraction(10) ** generator.randint(-3, 1)
        distance *= max(abs(origin), Fraction(1))
    signs = [sign for sign, end in ((-1, within.low), (1, within.high)) if end != origin]
    return origin + generator.choice(signs) * distance


def nearest_to_zero(within: Range) -> Fraction:
    if within.low is not None and within.low > 0:
        return within.low
    if within.high is not None and within.high < 0:
        return within.high
    return Fraction(0)
