"""Questions about facts, which z3 answers. Its `unknown` is never taken for impossible."""

import math
from collections.abc import Collection, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from operator import mul
from typing import Any

import z3

from mdpvalidate.proving.obstacles import Deadline
from mdpvalidate.proving.polynomials import Exact, Fact, Monomial, Polynomial

_LONGEST_QUESTION = 3
"""Seconds. Nonlinear arithmetic on whole numbers is undecidable, so z3 may never finish."""

_FARTHEST = 2**20
"""An expression that can be further than this from 0 counts as unbounded."""


class Reasoner:
    """It knows which unknowns are `whole` numbers, and remembers its answers."""

    def __init__(self, whole: Iterable[str], deadline: Deadline) -> None:
        self.whole = frozenset(whole)
        self.deadline = deadline
        self._context = z3.Context()  # With its own, z3's examples do not depend on earlier runs.
        self._linear = z3.SimpleSolver(ctx=self._context)
        self._linear.set(timeout=math.ceil(1000 * _LONGEST_QUESTION))
        self._formulas: dict[tuple[Fact, bool], Any] = {}
        self._answers: dict[tuple[frozenset[Fact], bool], bool] = {}

    def is_whole(self, polynomial: Polynomial) -> bool:
        has_whole_coefficients = all(each.denominator == 1 for each in polynomial.terms.values())
        return has_whole_coefficients and polynomial.names <= self.whole

    def tightened(self, fact: Fact) -> Fact:
        """The same fact in lowest terms, if it is about whole numbers: 2 n > 1 is n - 1 >= 0."""
        polynomial = fact.polynomial
        if not polynomial.names or not polynomial.names <= self.whole:
            return fact
        coefficients = [value for monomial, value in polynomial.terms.items() if monomial]
        scale = Fraction(
            math.lcm(*(each.denominator for each in coefficients)),
            math.gcd(*(each.numerator for each in coefficients)),
        )
        scaled = polynomial if scale == 1 else polynomial * scale
        rounded = math.ceil(scaled.constant) - 1 if fact.is_strict else math.floor(scaled.constant)
        return Fact(Polynomial({**scaled.terms, (): rounded}))

    def opposite(self, fact: Fact) -> Fact:
        return self.tightened(fact.negated())

    def is_impossible(self, facts: Iterable[Fact], linearly: bool = False) -> bool:
        """Whether the facts are shown to contradict each other.

        `linearly` takes each monomial for an unknown of its own, as the checker does.
        """
        listed = list(dict.fromkeys(facts))
        key = (frozenset(listed), linearly)
        if key not in self._answers:
            self.deadline.check()
            if linearly:
                answer = self._check_linearly(listed) == z3.unsat
            elif self.is_impossible(listed, linearly=True):
                answer = True
            else:
                is_linear = all(fact.polynomial.degree <= 1 for fact in listed)
                answer = not is_linear and self._solver(listed).check() == z3.unsat
            self._answers[key] = answer
        return self._answers[key]

    def follows(self, goal: Fact, facts: Sequence[Fact], linearly: bool = False) -> bool:
        """Whether the facts are shown to imply the goal."""
        if not goal.polynomial.names:
            return goal.holds_at({})
        if goal in facts:
            return True
        relevant = connected(goal.polynomial.names, facts)
        return self.is_impossible([*relevant, goal.negated()], linearly)

    def least(self, polynomial: Polynomial, facts: Sequence[Fact]) -> int | None:
        """The greatest whole number that is shown to be a lower bound, if there is one."""

        def is_bound(number: int) -> bool:
            return self.follows(Fact(polynomial - number), facts, linearly=True)

        if not is_bound(-_FARTHEST) or is_bound(_FARTHEST):
            return None
        # Most bounds are near 0, so the bracket grows from there before it is halved.
        low = 0
        while not is_bound(low):
            low = 2 * low - 1
        high = 1
        while is_bound(high):
            high *= 2
        while high - low > 1:
            middle = (low + high) // 2
            if is_bound(middle):
                low = middle
            else:
                high = middle
        return low

    def core(self, facts: Sequence[Fact]) -> list[Fact] | None:
        """Some of the facts that contradict each other linearly, or None if they do not."""
        self.deadline.check()
        if self._check_linearly(facts) != z3.unsat:
            return None
        needed = {each.get_id() for each in self._linear.unsat_core()}
        return [fact for fact in facts if self._formula(fact, True).get_id() in needed]

    def example(self, facts: Sequence[Fact], names: Iterable[str] = ()) -> dict[str, Exact] | None:
        """Fractions that meet the facts, for their unknowns and the `names`, if z3 finds some."""
        solver = self._solver(facts)
        if solver.check() != z3.sat:
            return None
        model = solver.model()
        values: dict[str, Exact] = {}
        for name in sorted({*names}.union(*(fact.polynomial.names for fact in facts))):
            value = model.eval(self._unknown((name,)), model_completion=True)
            if z3.is_algebraic_value(value):
                return None
            number = Fraction(value.as_string())
            values[name] = number.numerator if number.denominator == 1 else number
        return values

    def _check_linearly(self, facts: Sequence[Fact]) -> Any:
        return self._linear.check(*[self._formula(fact, True) for fact in facts])

    def _solver(self, facts: Sequence[Fact]) -> Any:
        is_linear = all(fact.polynomial.degree <= 1 for fact in facts)
        solver = (z3.SimpleSolver if is_linear else z3.Solver)(ctx=self._context)
        solver.set(timeout=math.ceil(1000 * min(_LONGEST_QUESTION, self.deadline.left)))
        solver.add(*[self._formula(fact, is_linear) for fact in facts])
        return solver

    def _unknown(self, monomial: Monomial) -> Any:
        kind = z3.Int if self.whole.issuperset(monomial) else z3.Real
        # A variable may be called "a*b", so the factors are joined by what no name holds.
        return kind("\x1f".join(monomial), self._context)

    def _formula(self, fact: Fact, linearly: bool) -> Any:
        if (fact, linearly) not in self._formulas:
            tight = self.tightened(fact)
            number = z3.IntVal if self.is_whole(tight.polynomial) else z3.RealVal
            side = number(0, self._context)
            for monomial, value in tight.polynomial.terms.items():
                parts = [monomial] if linearly and monomial else [(name,) for name in monomial]
                side += reduce(mul, map(self._unknown, parts), number(str(value), self._context))
            self._formulas[fact, linearly] = side > 0 if tight.is_strict else side >= 0
        return self._formulas[fact, linearly]


def connected(names: Collection[str], facts: Sequence[Fact]) -> list[Fact]:
    """The facts that a chain of shared unknowns links to the `names`."""
    reached = set(names)
    while True:
        linked = [fact for fact in facts if not reached.isdisjoint(fact.polynomial.names)]
        wider = reached.union(*(fact.polynomial.names for fact in linked))
        if wider == reached:
            return linked
        reached = wider


def equation(polynomial: Polynomial) -> list[Fact]:
    """The facts which say that a polynomial is 0."""
    return [Fact(polynomial), Fact(-polynomial)]
