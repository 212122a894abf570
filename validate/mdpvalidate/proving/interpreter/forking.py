"""Running a function once for each way in which its comparisons can come out."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import TypeVar

from mdpvalidate.proving.obstacles import Obstacle, Raised, Unfollowed
from mdpvalidate.proving.polynomials import ONE, Exact, Fact, Polynomial, unknown
from mdpvalidate.proving.reasoning import Reasoner, equation

T = TypeVar("T")

_MOST_PATHS = 2000
_MOST_FORKS = 120
_MOST_VALUES = 100
"""The most values over which a number is followed one by one."""


class Branch:
    """One run. Its first forks go the way of the `script`, and the later ones come out true."""

    def __init__(
        self,
        reasoner: Reasoner,
        facts: Sequence[Fact],
        variables: Sequence[str],
        script: Sequence[bool],
    ) -> None:
        self.reasoner = reasoner
        self.variables = variables
        self.facts = list(facts)
        self.guards: list[Fact] = []
        """The outcome of each comparison, whether it could have gone otherwise or not."""
        self.definitions: list[Fact] = []
        self.reciprocals: dict[str, Polynomial] = {}
        self.forks: list[bool] = []
        self.has_lost_types = False
        """Whether a symbol has given a known number, which Python may hold as an int or a float."""
        self._script = script

    def holds(self, fact: Fact) -> bool:
        if not fact.polynomial.names:
            return fact.holds_at({})
        fact = self.reasoner.tightened(fact)
        opposite = self.reasoner.opposite(fact)
        if self.reasoner.follows(fact, self.facts):
            answer = True
        elif self.reasoner.follows(opposite, self.facts):
            answer = False
        else:
            if len(self.forks) >= _MOST_FORKS:
                raise Unfollowed("a loop over a number that has no small bound")
            is_scripted = len(self.forks) < len(self._script)
            answer = self._script[len(self.forks)] if is_scripted else True
            self.forks.append(answer)
            self.facts.append(fact if answer else opposite)
        guard = fact if answer else opposite
        if guard not in self.guards:
            self.guards.append(guard)
        return answer

    def is_zero(self, polynomial: Polynomial) -> bool:
        return all(self.holds(fact) for fact in equation(polynomial))

    def number(self, polynomial: Polynomial, use: str) -> Exact:
        """The value of an expression, with a branch for each that it can have."""
        if real := sorted(polynomial.names - self.reasoner.whole):
            raise Unfollowed(f"{use} that depends on {real[0]}, which ranges over real numbers")
        if self.reasoner.is_whole(polynomial) and polynomial.degree == 1:
            return self._whole_number(polynomial, use)
        names = sorted(polynomial.names)
        return polynomial.at({name: self._whole_number(unknown(name), use) for name in names})

    def _whole_number(self, polynomial: Polynomial, use: str) -> int:
        low = self.reasoner.least(polynomial, self.facts)
        least_negative = self.reasoner.least(-polynomial, self.facts)
        if low is None or least_negative is None:
            raise Unfollowed(f"{use} that depends on {polynomial}, which has no bound")
        high = -least_negative
        if high - low > _MOST_VALUES:
            raise Unfollowed(f"{use} that depends on {polynomial}, which has too many values")
        # These two cannot fail, but the guards must say which value it is.
        self.holds(Fact(polynomial - low))
        self.holds(Fact(high - polynomial))
        while low < high:
            middle = (low + high) // 2
            if self.holds(Fact(middle - polynomial)):
                high = middle
            else:
                low = middle + 1
        return low

    def reciprocal(self, polynomial: Polynomial) -> Polynomial:
        """1 over an expression, as an unknown that does not change from state to state."""
        values = {
            name: self.number(unknown(name), "a divisor")
            for name in self.variables
            if name in polynomial.names
        }
        divisor = polynomial.substitute(values)
        if self.is_zero(divisor):
            raise Raised("ZeroDivisionError")
        if not divisor.names:
            return ONE * _inverse(divisor.constant)
        # Multiples of one divisor share an unknown, or else nothing would relate them linearly.
        scale = _inverse(divisor.ordered_terms()[0][1])
        divisor = divisor * scale
        name = f"(1/{divisor})" if str(divisor).isidentifier() else f"(1/({divisor}))"
        if name not in self.reciprocals:
            self.reciprocals[name] = divisor
            facts = defining_facts(name, divisor, self.holds(Fact(divisor)))
            self.definitions += facts
            self.facts += facts
        return unknown(name) * scale


def _inverse(number: Exact) -> Exact:
    return Fraction(1) / number


def defining_facts(name: str, divisor: Polynomial, is_positive: bool) -> list[Fact]:
    """The facts which say that the unknown `name` is 1 over the `divisor`."""
    inverse = unknown(name)
    sign = Fact(inverse if is_positive else -inverse, is_strict=True)
    return [*equation(inverse * divisor - 1), sign]


def explore(
    run: Callable[[Branch], T],
    reasoner: Reasoner,
    facts: Sequence[Fact],
    variables: Sequence[str] = (),
) -> Iterator[tuple[Branch, T]]:
    """Each branch of `run` that the `facts` allow, with its result."""
    scripts: list[list[bool]] = [[]]
    for _ in range(_MOST_PATHS):
        if not scripts:
            return
        script = scripts.pop()
        branch = Branch(reasoner, facts, variables, script)
        yield branch, run(branch)
        for place in range(len(script), len(branch.forks)):
            scripts.append([*branch.forks[:place], False])
    raise Obstacle(f"the model's code has more than {_MOST_PATHS:,} paths")
