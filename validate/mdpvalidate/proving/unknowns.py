"""The parameters that have a range, as unknowns, and the facts that are known of them."""

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from fractions import Fraction
from typing import Any

from mdpbuild.errors import InputError
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import Range, Region, evaluate, fixed_value
from mdpvalidate.proving.interpreter.forking import Branch
from mdpvalidate.proving.interpreter.numbers import to_number
from mdpvalidate.proving.modes import Modes
from mdpvalidate.proving.obstacles import Raised
from mdpvalidate.proving.polynomials import Exact, Fact, Polynomial, total, unknown

Values = Mapping[str, Exact]
"""A number for each unknown."""

_DRAWS = 400


@dataclass(frozen=True)
class Unknowns:
    """The parameters of a `problem` over a `region`. The state's `variables` keep their names."""

    problem: Problem
    region: Region
    variables: tuple[str, ...]
    leaves_out_ends: bool = False
    """Whether the box is to hold only the states that decide."""
    modes: Modes = field(default_factory=Modes)

    @property
    def mode_names(self) -> dict[str, tuple[str, ...]]:
        """The names of each mode's values, by its variable."""
        return {self.variables[place]: names for place, names in self.modes.names.items()}

    def may_leave_out(self, entries: Sequence[Any]) -> bool:
        """Whether a state may stay out of the box if it is an end. One such as "sold" must."""
        others = (entry for place, entry in enumerate(entries) if place not in self.modes.names)
        is_word = any(isinstance(entry, str | Enum) for entry in others)
        return self.leaves_out_ends or is_word or len(entries) != len(self.variables)

    @property
    def ranges(self) -> list[Range]:
        """All but the horizon's, since a proof is for every horizon."""
        is_own = self.problem.family.find_key
        return [each for each in self.region.ranges if each.key != "horizon" or is_own(each.key)]

    def names_of(self, given: Range) -> list[str]:
        """A distribution's last entry is 1 less the others, and so needs no unknown."""
        if given.length:
            return [f"{given.key}[{place}]" for place in range(given.length - 1)]
        name = given.key
        while name in self.variables or (name != given.key and self.problem.family.find_key(name)):
            name += "_"
        return [name]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for each in self.ranges for name in self.names_of(each))

    @property
    def whole(self) -> frozenset[str]:
        names = [self.names_of(each)[0] for each in self.ranges if each.is_whole]
        return frozenset([*self.variables, *names])

    def expressions(self) -> dict[str, Polynomial | tuple[Polynomial, ...]]:
        """What each parameter with a range is, by its key."""
        found: dict[str, Polynomial | tuple[Polynomial, ...]] = {}
        for each in self.ranges:
            entries = [unknown(name) for name in self.names_of(each)]
            found[each.key] = (*entries, 1 - total(entries)) if each.length else entries[0]
        return found

    def range_facts(self) -> list[Fact]:
        facts = []
        for each, expression in zip(self.ranges, self.expressions().values(), strict=True):
            if isinstance(expression, tuple):
                facts += [Fact(entry) for entry in expression if entry.names]
                continue
            if each.low is not None:
                facts.append(Fact(expression - each.low))
            if each.high is not None:
                facts.append(Fact(each.high - expression))
        return facts

    def symbols(self, branch: Branch) -> dict[str, Any]:
        """Those parameters as the interpreter's values."""
        return {
            key: _each(expression, lambda entry: to_number(entry, branch))
            for key, expression in self.expressions().items()
        }

    def numbers(self, values: Values, kind: type) -> dict[str, Any]:
        """Those parameters at one setting, with the real ones as floats or fractions."""
        found = {}
        for each, expression in zip(self.ranges, self.expressions().values(), strict=True):
            convert = int if each.is_whole else kind
            found[each.key] = _each(expression, lambda entry, to=convert: to(entry.at(values)))
        return found

    def meet_assumptions(self, branch: Branch) -> bool:
        symbols = self.symbols(branch)
        for assumption in self.region.assumptions:
            if assumption.tree is None or "horizon" in set(assumption.keys.values()) - set(symbols):
                raise InputError(
                    f"--assume {assumption.text}: a proof needs a condition on the parameters in "
                    'text, as in "mu1 >= 2 * mu2"'
                )
            values = {
                name: symbols[key] if key in symbols else fixed_value(self.problem, key)
                for name, key in assumption.keys.items()
            }
            try:
                if not evaluate(assumption.tree, values):
                    return False
            except (ZeroDivisionError, Raised):
                return False
            except (TypeError, IndexError) as error:
                raise InputError(f"--assume {assumption.text}: {error}") from None
        return True

    def draws(self) -> Iterator[dict[str, Exact]]:
        """Seeded settings well inside the ranges, at which no transition vanishes by chance."""
        generator = random.Random(0)
        for _ in range(_DRAWS if self.names else 1):
            values: dict[str, Exact] = {}
            for each in self.ranges:
                values.update(zip(self.names_of(each), _drawn(each, generator), strict=False))
            yield values


def _each(expression: Any, convert: Any) -> Any:
    return tuple(map(convert, expression)) if isinstance(expression, tuple) else convert(expression)


def _drawn(given: Range, generator: random.Random) -> Sequence[Exact]:
    if given.length:
        weights = [generator.randint(1, 9) for _ in range(given.length)]
        return [Fraction(weight, sum(weights)) for weight in weights]
    distance: Exact
    if given.is_whole:
        distance = generator.randint(2, 9)
    else:
        distance = Fraction(generator.randint(1, 15), generator.choice([1, 4, 16]))
    if given.low is None:
        return [
            distance * generator.choice([-1, 1]) if given.high is None else given.high - distance
        ]
    if given.high is None:
        return [given.low + distance]
    if given.is_whole:
        return [given.low + generator.randint(0, min(int(given.high - given.low), 9))]
    return [given.low + (given.high - given.low) * Fraction(generator.randint(1, 15), 16)]
