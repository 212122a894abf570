"""Polynomials in named unknowns, with exact coefficients, and facts about their signs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

Exact = int | Fraction
Monomial = tuple[str, ...]
"""The sorted names of a product's factors. A square has its name twice, and 1 is `()`."""


class Polynomial:
    """A sum of monomials, each with a coefficient that is not 0. It never changes.

    >>> n = unknown("n")
    >>> str((n + 1) * (n - 1) - n * Fraction(1, 2))
    'n*n - 1/2*n - 1'
    >>> (n * n).substitute({"n": n + 1}) == n * n + 2 * n + 1
    True
    """

    __slots__ = ("_hash", "_names", "terms")

    def __init__(self, terms: Mapping[Monomial, Exact]) -> None:
        # Whole coefficients are kept as ints, whose arithmetic is many times as fast.
        self.terms: Mapping[Monomial, Exact] = {
            monomial: value.numerator if value.denominator == 1 else value
            for monomial, value in terms.items()
            if value
        }
        self._hash: int | None = None
        self._names: frozenset[str] | None = None

    @property
    def names(self) -> frozenset[str]:
        if self._names is None:
            self._names = frozenset(name for monomial in self.terms for name in monomial)
        return self._names

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    @property
    def constant(self) -> Exact:
        """The term without an unknown."""
        return self.terms.get((), 0)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self.terms == other.terms

    def __hash__(self) -> int:
        if self._hash is None:
            self._hash = hash(frozenset(self.terms.items()))
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Polynomial, (self.terms,)  # The hash of a name differs between processes.

    def __add__(self, other: "Polynomial | Exact") -> "Polynomial":
        terms = dict(self.terms)
        for monomial, value in to_polynomial(other).terms.items():
            terms[monomial] = terms.get(monomial, 0) + value
        return Polynomial(terms)

    def __neg__(self) -> "Polynomial":
        return Polynomial({monomial: -value for monomial, value in self.terms.items()})

    def __sub__(self, other: "Polynomial | Exact") -> "Polynomial":
        return self + -other

    def __rsub__(self, other: Exact) -> "Polynomial":
        return -self + other

    def __mul__(self, other: "Polynomial | Exact") -> "Polynomial":
        terms: dict[Monomial, Exact] = {}
        for right, factor in to_polynomial(other).terms.items():
            for left, value in self.terms.items():
                monomial = tuple(sorted(left + right))
                terms[monomial] = terms.get(monomial, 0) + value * factor
        return Polynomial(terms)

    __radd__ = __add__
    __rmul__ = __mul__

    def substitute(self, values: Mapping[str, "Polynomial | Exact"]) -> "Polynomial":
        """Put the `values` in place of their names, all at once."""
        if self.names.isdisjoint(values):
            return self
        parts = []
        for monomial, value in self.terms.items():
            part = Polynomial({tuple(name for name in monomial if name not in values): value})
            for name in monomial:
                if name in values:
                    part = part * values[name]
            parts.append(part)
        return total(parts)

    def at(self, values: Mapping[str, Exact]) -> Exact:
        """The value where each unknown is a number."""
        result: Exact = 0
        for monomial, value in self.terms.items():
            for name in monomial:
                value *= values[name]
            result += value
        return result

    def ordered_terms(self) -> list[tuple[Monomial, Exact]]:
        """The terms as they are written: by falling degree, and then by name."""
        return sorted(self.terms.items(), key=lambda term: (-len(term[0]), term[0]))

    def __str__(self) -> str:
        text = ""
        for monomial, value in self.ordered_terms():
            factors = list(monomial)
            if abs(value) != 1 or not monomial:
                factors.insert(0, str(abs(value)))
            if text:
                text += " - " if value < 0 else " + "
            elif value < 0:
                text = "-"
            text += "*".join(factors)
        return text or "0"

    def __repr__(self) -> str:
        return f"<{self}>"


ZERO = Polynomial({})
ONE = Polynomial({(): 1})

Point = tuple[Polynomial, ...]
"""A state, with an expression for each of its variables."""


def unknown(name: str) -> Polynomial:
    return Polynomial({(name,): 1})


def to_polynomial(value: Polynomial | Exact) -> Polynomial:
    return value if isinstance(value, Polynomial) else Polynomial({(): value})


def total(parts: Iterable[Polynomial]) -> Polynomial:
    terms: dict[Monomial, Exact] = {}
    for part in parts:
        for monomial, value in part.terms.items():
            terms[monomial] = terms.get(monomial, 0) + value
    return Polynomial(terms)


def product(factors: Iterable[Polynomial]) -> Polynomial:
    result = ONE
    for factor in factors:
        result = result * factor
    return result


def value_at(point: Sequence[Polynomial]) -> Polynomial:
    """The unknown that stands for the value of a state. Equal points get the same name.

    >>> value_at([unknown("a") + 1, ZERO])
    <V(a + 1, 0)>
    """
    return unknown(f"V({', '.join(map(str, point))})")


@dataclass(frozen=True)
class Fact:
    """That a `polynomial` is at least 0, or above 0 if the fact `is_strict`."""

    polynomial: Polynomial
    is_strict: bool = False

    def negated(self) -> "Fact":
        return Fact(-self.polynomial, not self.is_strict)

    def substitute(self, values: Mapping[str, Polynomial | Exact]) -> "Fact":
        return Fact(self.polynomial.substitute(values), self.is_strict)

    def holds_at(self, values: Mapping[str, Exact]) -> bool:
        value = self.polynomial.at(values)
        return value > 0 if self.is_strict else value >= 0

    def __str__(self) -> str:
        """With the negative terms on the right, as in `mu1 >= 2*mu2`."""
        terms = self.polynomial.terms
        larger = Polynomial({monomial: max(value, 0) for monomial, value in terms.items()})
        smaller = larger - self.polynomial
        equal = "" if self.is_strict else "="
        if not larger.names:
            return f"{smaller} <{equal} {larger}"
        return f"{larger} >{equal} {smaller}"
