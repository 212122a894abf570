"""What the rounding of a table's probabilities can change in a policy's figures.

A table that says 0.666667 stands for any probability that is printed so. It meets a constraint, or
attains an optimum, if it does so to within the effect of that last digit.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mdpbuild._support.numerals import to_fraction, written_digits
from mdpbuild.matrices.arrays import Array
from mdpbuild.policies.rules import Plan, Rounding, Rule

_FEWEST_DIGITS = 3  # 0.5 and 0.25 are exact, and may not be off by a fiftieth.
_FULL_DIGITS = 13
_MOST_EVALUATIONS = 32


def chance_rounding(texts: Iterable[str]) -> Rounding | None:
    """The precision of written probabilities, or None if they are exact.

    Trailing zeros are often dropped, so the longest sets the precision of all.
    """
    decimals = [text for text in texts if text and "/" not in text]
    written = [written_digits(text) for text in decimals if 0 < to_fraction(text) < 1]
    digits = max((digits for digits, _ in written), default=0)
    places = max((places for _, places in written), default=0)
    if not _FEWEST_DIGITS <= digits < _FULL_DIGITS:
        return None
    return Rounding(digits, places)


def rounding_errors(plan: Plan, figures: Callable[[Plan], Sequence[float]]) -> Array:
    """How far each of a plan's `figures` may be from that of the plan before it was rounded.

    The effects of the single probabilities are added up, which is right to first order.
    """
    own = np.array(figures(plan), float)
    errors = np.zeros(len(own))
    for nudged in _nudged_plans(plan):
        with np.errstate(invalid="ignore"):
            change = np.abs(np.array(figures(nudged), float) - own)
        errors += np.where(np.isfinite(change), change, 0)
    return errors


def _nudged_plans(plan: Plan) -> Iterator[Plan]:
    """The plan with one probability at a time moved by its rounding.

    An optimal policy randomises in few states. If a plan does so in many, several probabilities
    move together. Their effects may then cancel, which errs on the strict side.
    """
    if not plan.rounding:
        return
    rules = [rule for rule in plan.rules if isinstance(rule, Rule)]
    places = [(number, entry) for number, rule in enumerate(rules) for entry in _free_entries(rule)]
    for first in range(min(len(places), _MOST_EVALUATIONS)):
        nudged = list(rules)
        together = np.array(places[first::_MOST_EVALUATIONS])
        for number in np.unique(together[:, 0]).tolist():
            entries = together[together[:, 0] == number, 1]
            nudged[number] = _nudged(rules[number], entries, plan.rounding)
        yield replace(plan, rules=tuple(nudged))


def _likeliest(rule: Rule) -> Array:
    """For each entry of a random rule, the entry of its state's likeliest action."""
    assert rule.start is not None and rule.chance is not None
    states = np.repeat(np.arange(len(rule.start) - 1), np.diff(rule.start))
    return np.lexsort([-rule.chance, states])[rule.start[states]]


def _free_entries(rule: Rule) -> list[int]:
    """All entries but each state's likeliest, whose probability follows from the others."""
    if rule.start is None:
        return []
    return np.flatnonzero(_likeliest(rule) != np.arange(len(rule.action))).tolist()


def _nudged(rule: Rule, entries: Array, rounding: Rounding) -> Rule:
    """Raise each of `entries` by its own error, at the expense of its state's likeliest action."""
    assert rule.chance is not None
    chance = rule.chance.copy()
    # A state's probabilities were scaled to sum to 1, which passed on a share of the others' error.
    steps = rounding.error(chance[entries]) + chance[entries] * rounding.largest
    steps = np.minimum(steps, rounding.largest)
    donors = _likeliest(rule)[entries]
    # No donor gives up more than a quarter of its probability.
    steps = np.minimum(steps, chance[donors] / (4 * np.bincount(donors)[donors]))
    chance[entries] += steps
    np.subtract.at(chance, donors, steps)
    return replace(rule, chance=chance)
