"""One step of a proof, found by a linear program.

A difference of action values is at least 0 if it is a sum of terms that plainly are: premises, each
times a product of facts and a weight. The weights and the mixtures of actions enter that identity
linearly. The solver's floats only say which of them are not 0, and the rest is done in fractions.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy import optimize, sparse

from mdpbuild.matrices.labels import Label
from mdpvalidate.proving.certificates import Mixture, Summand
from mdpvalidate.proving.obstacles import Deadline
from mdpvalidate.proving.polynomials import ONE, Exact, Monomial, Polynomial, total, unknown
from mdpvalidate.proving.premises import Premise

Options = Mapping[int, Mapping[Label, Polynomial]]
"""For some points, what each action there would take from the difference."""

Factors = tuple[Polynomial, ...]

_MOST_PRODUCTS = 4000
_FEW_TERMS = 30_000
_MOST_TERMS = 200_000
"""Of all the columns of a linear program together: at the first try, and at the second."""
_PURE_ATTEMPTS = 6


@dataclass(frozen=True)
class Identity:
    chosen: dict[int, Mixture]
    summands: tuple[Summand, ...]


@dataclass(frozen=True)
class _Column:
    """An unknown weight, with the polynomial that it multiplies."""

    polynomial: Polynomial
    cost: float
    factors: Factors = ()
    premise: Premise | None = None
    option: tuple[int, Label] | None = None


def find_identity(
    fixed: Polynomial,
    options: Options,
    premises: Sequence[Premise],
    facts: Factors,
    deadline: Deadline,
    extra_degree: int = 0,
) -> Identity | None:
    """Mixtures that leave of `fixed` a sum of premises and 1, times products of `facts`."""
    sides = [fixed, *(side for actions in options.values() for side in actions.values())]
    for room in (_FEW_TERMS,) if extra_degree else (_FEW_TERMS, _MOST_TERMS):
        columns, has_all = _summand_columns(sides, premises, facts, extra_degree, room)
        found = _solved(fixed, options, columns, deadline)
        if found or has_all:
            break
    if found and any(len(mixture) > 1 for mixture in found.chosen.values()):
        # A proof with pure actions reads better, and one of those in the mixtures often does.
        supports = [[action for action, _ in found.chosen[point]] for point in options]
        for actions in itertools.islice(itertools.product(*supports), _PURE_ATTEMPTS):
            pure = {
                point: {a: options[point][a]} for point, a in zip(options, actions, strict=True)
            }
            if simpler := _solved(fixed, pure, columns, deadline):
                return simpler
    return found


def _summand_columns(
    sides: Sequence[Polynomial],
    premises: Sequence[Premise],
    facts: Factors,
    extra_degree: int,
    room: int,
) -> tuple[list[_Column], bool]:
    """The products that could occur: those of no higher degree than the terms that they match.

    Once they have more terms than there is `room` for, the dearer premises are left out. It also
    says whether there was room for all.
    """
    coefficients = {each for side in sides for each in _monomials(side)[0]}
    constants = {each for side in sides for each in _monomials(side)[1]}
    highest = max(map(len, coefficients), default=0) + extra_degree
    multipliers = _products(
        _linked(coefficients, facts), _powers(coefficients, extra_degree), highest
    )
    columns = []
    premise_constants = set()
    for premise in sorted(premises, key=lambda each: each.cost):
        if room < 0:
            break
        own_coefficients, own_constants = _monomials(premise.polynomial)
        degree = max(map(len, own_coefficients), default=0)
        premise_constants |= {(each, degree) for each in own_constants}
        for factors, multiplier in multipliers:
            if not factors or not degree or multiplier.degree + degree <= highest:
                polynomial = _times(multiplier, premise.polynomial)
                cost = premise.cost * (1 + len(factors) / 8)
                columns.append(_Column(polynomial, cost, factors, premise))
                room -= len(polynomial.terms)
    for constant, degree in premise_constants:
        for each in coefficients | {()}:
            if len(each) + degree <= highest or not each:
                constants.add(tuple(sorted(constant + each)))
    highest = max(map(len, constants), default=0) + extra_degree
    linked = _linked(constants, facts, by_any=True)
    for factors, rest in _products(linked, _powers(constants, extra_degree), highest):
        columns.append(_Column(rest, (1 + len(factors)) / 64, factors))
    return columns, room >= 0


@lru_cache(50_000)
def _times(multiplier: Polynomial, premise: Polynomial) -> Polynomial:
    return multiplier * premise


@lru_cache(20_000)
def _monomials(side: Polynomial) -> tuple[frozenset[Monomial], frozenset[Monomial]]:
    """The monomials that multiply a value in a polynomial, and those that stand alone."""
    coefficients: set[Monomial] = set()
    constants: set[Monomial] = set()
    for monomial in side.terms:
        rest = tuple(name for name in monomial if not name.startswith("V("))
        (constants if rest == monomial else coefficients).add(rest)
    return frozenset(coefficients), frozenset(constants)


def _powers(monomials: Iterable[Monomial], extra_degree: int) -> frozenset[tuple[str, int]]:
    """The highest power of each unknown, where that is above 1."""
    highest: Counter[str] = Counter()
    for monomial in monomials:
        highest |= Counter(monomial)
    powers = ((name, power + extra_degree) for name, power in highest.items())
    return frozenset(pair for pair in powers if pair[1] > 1)


def _linked(monomials: Iterable[Monomial], facts: Factors, by_any: bool = False) -> Factors:
    """The facts about the monomials' unknowns, and about those that they are compared with."""
    names = {name for monomial in monomials for name in monomial}
    links = [fact.names for fact in facts if by_any or fact.degree == 1]
    for _ in links:
        names = names.union(*(link for link in links if link & names))
    return tuple(fact for fact in facts if fact.names <= names)


@lru_cache(2000)
def _products(
    facts: Factors, powers: frozenset[tuple[str, int]], degree: int
) -> list[tuple[Factors, Polynomial]]:
    """The products of facts up to a degree, in which no unknown is above its power or else 1."""
    allowed = dict(powers)
    for fact in facts:  # In a product with room - n, the room comes to the same power as n.
        most = max((allowed.get(name, 1) for name in fact.names), default=1)
        allowed.update(dict.fromkeys(fact.names, max(most, *map(_power, fact.terms))))
    found: list[tuple[Factors, Polynomial, int]] = [((), ONE, 0)]
    for factors, before, first in found:
        for place in range(first, len(facts)):
            if before.degree + facts[place].degree > degree or len(found) >= _MOST_PRODUCTS:
                continue
            after = before * facts[place]
            if all(each.count(name) <= allowed[name] for each in after.terms for name in each):
                found.append(((*factors, facts[place]), after, place))
    return [(factors, polynomial) for factors, polynomial, _ in found]


def _power(monomial: Monomial) -> int:
    return max(map(monomial.count, monomial), default=0)


def _solved(
    fixed: Polynomial, options: Options, summands: Sequence[_Column], deadline: Deadline
) -> Identity | None:
    # An unknown of its own for each point makes the weights of its mixture sum to 1.
    marks = {point: unknown(f"#{point}") for point in options}
    columns = [
        _Column(side + marks[point], 0, option=(point, action))
        for point, actions in options.items()
        for action, side in actions.items()
    ]
    columns += summands
    weights = _weights(columns, total([fixed, *marks.values()]), deadline)
    if weights is None:
        return None
    chosen: dict[int, Mixture] = dict.fromkeys(options, ())
    found = []
    for column, weight in weights:
        if column.option:
            point, action = column.option
            chosen[point] += ((action, weight),)
        else:
            reason = column.premise.reason if column.premise else None
            found.append(Summand(weight, column.factors, reason))
    return Identity(chosen, tuple(found))


def _weights(
    columns: Sequence[_Column], target: Polynomial, deadline: Deadline
) -> list[tuple[_Column, Exact]] | None:
    """The cheapest positive weights with which some of the columns sum to the target."""
    rows = {monomial: row for row, monomial in enumerate(target.terms)}
    indices = []
    entries: list[Exact] = []
    ends = [0]
    for column in columns:
        terms = column.polynomial.terms
        indices += [rows.setdefault(monomial, len(rows)) for monomial in terms]
        entries += terms.values()
        ends.append(len(indices))
    matrix = sparse.csc_array((np.array(entries, float), indices, ends), (len(rows), len(columns)))
    right = np.zeros(len(rows))
    right[: len(target.terms)] = list(target.terms.values())
    result = optimize.milp(
        np.array([column.cost for column in columns]),
        constraints=optimize.LinearConstraint(matrix, right, right),
        options={"time_limit": deadline.left, "presolve": False},
    )
    deadline.check()
    if not result.success:
        return None
    # A weight that is nearly 0 is most often rounding, and sometimes needed.
    for least in (1e-9, 0):
        used = [columns[place] for place in np.flatnonzero(result.x > least).tolist()]
        weights = _exactly([column.polynomial for column in used], target)
        if weights is not None and min(weights, default=0) >= 0:
            return [(column, w) for column, w in zip(used, weights, strict=True) if w]
    return None


def _exactly(columns: Sequence[Polynomial], target: Polynomial) -> list[Exact] | None:
    """Weights with which the columns sum to the target, by Gaussian elimination in fractions."""
    # Each polynomial carries marks, which record of which columns it is a combination.
    pivots: list[tuple[Monomial, Polynomial]] = []

    def reduced(polynomial: Polynomial) -> tuple[Polynomial, Monomial | None]:
        for monomial, pivot in pivots:
            if value := polynomial.terms.get(monomial):
                polynomial = polynomial - pivot * value
        left = (each for each in polynomial.terms if not each or not each[0].startswith("@"))
        return polynomial, next(left, None)

    for place, column in enumerate(columns):
        rest, monomial = reduced(column + unknown(f"@{place}"))
        if monomial is not None:
            pivots.append((monomial, rest * (Fraction(1) / rest.terms[monomial])))
    rest, monomial = reduced(target)
    if monomial is not None:
        return None
    return [-rest.terms.get((f"@{place}",), 0) for place in range(len(columns))]
