"""The horizontal axis of a plot against a parameter, with its ticks on the values tried."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

from matplotlib.ticker import FixedLocator, NullFormatter

from mdpbuild._support.plotting import literal

_NUMBER = re.compile(r"-?(\d+/[1-9]\d*|(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?)")
_CHARACTERS = 46
"""About so many fit along the axis of one panel."""
_LOG_RATIO = 50
"""Values that span a smaller ratio keep a linear axis."""
_MOST_MINOR_TICKS = 60
_MOST_WORDS = 25
_MARKERS_PER_LINE = 25


def lay_out(axes: Any, name: str, texts: Sequence[str]) -> dict[str, float]:
    """Label the x axis, and say where each of the values' `texts` lies, from left to right."""
    axes.set_xlabel(literal(name))
    if not all(map(_NUMBER.fullmatch, texts)):
        return _lay_out_words(axes, texts)
    places = {text: float(Fraction(text)) for text in sorted(texts, key=Fraction)}
    values = list(places.values())
    positions = values
    if _suits_logarithms(values):
        axes.set_xscale("log")
        positions = [math.log(value) for value in values]
    labels = _short_labels(places)
    kept = _with_room(positions, labels)
    axes.set_xticks([values[k] for k in kept], [labels[k] for k in kept])
    axes.xaxis.set_minor_locator(FixedLocator(values if len(values) <= _MOST_MINOR_TICKS else []))
    axes.xaxis.set_minor_formatter(NullFormatter())
    # A value at which nothing is drawn keeps its room, so that the gap shows.
    axes.update_datalim([(values[0], 0), (values[-1], 0)], updatey=False)
    return places


def spread_markers(line: Sequence[float]) -> list[int]:
    """The points that get a marker: a spread of them, and each that has no neighbour to join."""
    spacing = math.ceil(len(line) / _MARKERS_PER_LINE)
    is_gap = [True, *map(math.isnan, line), True]
    return [k for k in range(len(line)) if k % spacing == 0 or (is_gap[k] and is_gap[k + 2])]


def _lay_out_words(axes: Any, texts: Sequence[str]) -> dict[str, float]:
    kept = range(0, len(texts), math.ceil(len(texts) / _MOST_WORDS))
    labels = [literal(texts[place], 40) for place in kept]
    is_crowded = (max(map(len, labels)) + 1) * len(labels) > _CHARACTERS
    axes.set_xticks(kept, labels, **({"rotation": 30, "ha": "right"} if is_crowded else {}))
    axes.set_xlim(-0.4, len(texts) - 0.6)
    return {text: place for place, text in enumerate(texts)}


def _suits_logarithms(values: Sequence[float]) -> bool:
    """Whether the values, such as 1, 10 and 100, lie more evenly on a logarithmic axis."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < _LOG_RATIO * values[0]:
        return False
    return _widest_gap([math.log(value) for value in values]) < _widest_gap(values)


def _widest_gap(positions: Sequence[float]) -> float:
    """As a share of the whole range."""
    return max(high - low for low, high in pairwise(positions)) / (positions[-1] - positions[0])


def _short_labels(places: dict[str, float]) -> list[str]:
    """Each value as it was typed, with a long decimal shortened if that tells it from the rest."""
    short = [f"{value:.6g}" if len(text) > 8 else text for text, value in places.items()]
    return short if len(set(short)) == len(short) else list(places)


def _with_room(positions: Sequence[float], labels: Sequence[str]) -> list[int]:
    """The values whose labels do not overlap. Even steps between values stay even."""
    room = (max(map(len, labels)) + 1) / _CHARACTERS * (positions[-1] - positions[0])
    kept = [0]
    for place, position in enumerate(positions[1:], 1):
        if position - positions[kept[-1]] >= room * (1 - 1e-9):
            kept.append(place)
    return kept
