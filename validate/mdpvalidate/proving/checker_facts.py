"""What follows from some facts by linear reasoning: Fourier-Motzkin elimination, in whole numbers.

Each monomial counts as an unknown of its own. "It follows" is always right. "It does not" may only
mean that this reasoning is too weak.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from mdpvalidate.proving.polynomials import Fact, Monomial, Polynomial

MOST_ROWS = 5000
"""An elimination that would make more inequalities than this is given up."""


class _Row(NamedTuple):
    """That sum(coefficient * monomial) + constant is at least 0, or above 0 if it is strict."""

    coefficients: tuple[tuple[Monomial, int], ...]
    constant: int
    is_strict: bool


@dataclass(frozen=True)
class Known:
    """Some `facts`, and the names of the unknowns that are `whole` numbers."""

    facts: frozenset[Fact]
    whole: frozenset[str]

    def given(self, facts: Iterable[Fact]) -> "Known":
        return Known(self.facts.union(facts), self.whole)

    def substitute(self, values: Mapping[str, Polynomial]) -> "Known":
        return Known(frozenset(fact.substitute(values) for fact in self.facts), self.whole)

    def is_whole(self, polynomial: Polynomial) -> bool:
        coefficients = polynomial.terms.values()
        return polynomial.names <= self.whole and all(c.denominator == 1 for c in coefficients)

    def implies(self, fact: Fact) -> bool:
        return fact in self.facts or self.given([fact.negated()]).is_contradictory()

    def is_contradictory(self) -> bool:
        rows = [_row_of(fact, self.whole) for fact in self.facts]
        return any(_has_no_solution(group, self.whole) for group in _unrelated_groups(rows))


@lru_cache(maxsize=10_000)
def _row_of(fact: Fact, whole: frozenset[str]) -> _Row:
    terms = fact.polynomial.terms
    denominator = math.lcm(*(value.denominator for value in terms.values()))
    scaled = {monomial: int(value * denominator) for monomial, value in terms.items()}
    constant = scaled.pop((), 0)
    return _reduced(scaled, constant, fact.is_strict, whole)


def _reduced(
    coefficients: Mapping[Monomial, int], constant: int, is_strict: bool, whole: frozenset[str]
) -> _Row:
    """The row in lowest terms. A bound on a whole number is rounded: 2n > 1 becomes n >= 1."""
    terms = sorted((monomial, value) for monomial, value in coefficients.items() if value)
    divisor = math.gcd(*(value for _, value in terms)) or 1
    if all(whole.issuperset(monomial) for monomial, _ in terms):
        if is_strict:
            constant -= 1
        is_strict = False
    else:
        divisor = math.gcd(divisor, constant)
    lowest = tuple((monomial, value // divisor) for monomial, value in terms)
    return _Row(lowest, constant // divisor, is_strict)


def _unrelated_groups(rows: Iterable[_Row]) -> list[frozenset[_Row]]:
    """The rows, in groups that share no monomial. Most groups recur from case to case."""
    groups: list[tuple[set[Monomial], set[_Row]]] = []
    for row in rows:
        monomials = {monomial for monomial, _ in row.coefficients}
        members = {row}
        apart = []
        for group in groups:
            if monomials.isdisjoint(group[0]):
                apart.append(group)
            else:
                monomials |= group[0]
                members |= group[1]
        groups = [*apart, (monomials, members)]
    return [frozenset(members) for _, members in groups]


@lru_cache(maxsize=50_000)
def _has_no_solution(rows: frozenset[_Row], whole: frozenset[str]) -> bool:
    # A row without unknowns is a whole number, so it is not strict.
    if any(not row.coefficients and row.constant < 0 for row in rows):
        return True
    below: dict[Monomial, list[_Row]] = {}
    above: dict[Monomial, list[_Row]] = {}
    for row in rows:
        for monomial, value in row.coefficients:
            below.setdefault(monomial, [])
            above.setdefault(monomial, [])
            (below if value > 0 else above)[monomial].append(row)
    if not below:
        return False

    # Real unknowns go first, so that the bounds which they leave on whole ones are rounded.
    def effort(monomial: Monomial) -> tuple[bool, int, Monomial]:
        return whole.issuperset(monomial), len(below[monomial]) * len(above[monomial]), monomial

    chosen = min(below, key=effort)
    if len(rows) + len(below[chosen]) * len(above[chosen]) > MOST_ROWS:
        return False
    others = rows.difference(below[chosen], above[chosen])
    sums = (_without(chosen, low, high, whole) for low in below[chosen] for high in above[chosen])
    return _has_no_solution(others.union(sums), whole)


def _without(monomial: Monomial, low: _Row, high: _Row, whole: frozenset[str]) -> _Row:
    """The sum of positive multiples of a lower and an upper bound in which the monomial cancels."""
    times_low = -dict(high.coefficients)[monomial]
    times_high = dict(low.coefficients)[monomial]
    coefficients = {each: times_low * value for each, value in low.coefficients}
    for each, value in high.coefficients:
        coefficients[each] = coefficients.get(each, 0) + times_high * value
    constant = times_low * low.constant + times_high * high.constant
    return _reduced(coefficients, constant, low.is_strict or high.is_strict, whole)
