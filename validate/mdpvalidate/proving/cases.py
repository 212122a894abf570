"""The cases of a proof: where each of a few points takes one path, and which edges they touch."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from mdpbuild.matrices.labels import Label
from mdpvalidate.proving.certificates import Impossible, Offset
from mdpvalidate.proving.checker_facts import Known
from mdpvalidate.proving.polynomials import (
    Fact,
    Point,
    Polynomial,
    product,
    total,
    unknown,
    value_at,
)
from mdpvalidate.proving.reasoning import Reasoner, connected
from mdpvalidate.proving.symbolic import Choice, SymbolicModel
from mdpvalidate.proving.writing.conditions import fewest

_WIDEST = 30
"""A case that is stuck is split into single states only if it is no wider than this."""


@dataclass(frozen=True)
class Fork:
    fact: Fact
    holds: "Node"
    fails: "Node"


@dataclass(frozen=True)
class Gap:
    """A case in which the `fault` could not be ruled out, so that no proof can cover it."""

    facts: tuple[Fact, ...]
    fault: str


class Stencil:
    """The points x + offset, with the cases into which they fall. All must meet the `required`."""

    def __init__(
        self,
        model: SymbolicModel,
        reasoner: Reasoner,
        offsets: Sequence[Offset],
        is_base: bool = False,
        required: Sequence[Fact] = (),
    ) -> None:
        self.model = model
        self.reasoner = reasoner
        self.is_base = is_base
        self.paths = model.terminal if is_base else model.paths
        self.points = [shifted(model.state, offset) for offset in offsets]
        self.placings = [dict(zip(model.variables, point, strict=True)) for point in self.points]
        self._required = required
        self._guards = [
            [[guard.substitute(placing) for guard in path.guards] for path in self.paths]
            for placing in self.placings
        ]
        inside = [fact for point in self.points for fact in model.inside(point)]
        self.facts = tuple(dict.fromkeys([*model.assumptions, *inside]))

    @cached_property
    def is_empty(self) -> bool:
        return self.reasoner.is_impossible(self.facts, linearly=True)

    @cached_property
    def root(self) -> "Node":
        return Impossible() if self.is_empty else self._grow(self.facts, {})

    def follows(self, fact: Fact, facts: Sequence[Fact]) -> bool:
        return self.reasoner.follows(fact, facts, linearly=True)

    def _grow(self, facts: tuple[Fact, ...], decided: dict[Fact, bool]) -> "Node":
        """Fork on the first question that the facts leave open, until there is none."""

        def answer(fact: Fact) -> bool | None:
            if fact not in decided:
                if self.follows(fact, facts):
                    decided[fact] = True
                elif self.follows(fact.negated(), facts):
                    decided[fact] = False
            return decided.get(fact)

        taken = []
        for guards_by_path in self._guards:
            for index, guards in enumerate(guards_by_path):
                doubt = next((guard for guard in guards if not answer(guard)), None)
                if doubt is None:
                    taken.append(index)
                    break
                if answer(doubt) is None:
                    return self.fork(doubt, facts, decided)
            else:
                return self._contradiction(facts) or Gap(facts, "no path of the model fits")
        for fact in [*self._required, *self._edges(taken)]:
            if answer(fact) is None:
                return self.fork(fact, facts, decided)
        if not all(map(answer, self._required)):
            return Gap(facts, "a coefficient may have either sign")
        return Cell(self, facts, tuple(taken))

    def _edges(self, taken: Sequence[int]) -> Iterator[Fact]:
        """That the successors are in the box. Where one is not, its weight turns out to be 0."""
        for index, placing in zip(taken, self.placings, strict=True):
            for choice in self.paths[index].choices:
                for move in choice.moves:
                    yield from (fact.substitute(placing) for fact in self.model.inside(move.state))

    def fork(self, fact: Fact, facts: tuple[Fact, ...], decided: dict[Fact, bool]) -> Fork:
        sides = []
        for side in (self.reasoner.tightened(fact), self.reasoner.opposite(fact)):
            known = (*facts, side)
            relevant = connected(side.polynomial.names, known)
            sides.append(self._contradiction(relevant) or self._grow(known, dict(decided)))
        return Fork(fact, *sides)

    def _contradiction(self, facts: Sequence[Fact]) -> Impossible | None:
        """Products of the facts, with which linear reasoning finds them contradictory."""
        degree = max((fact.polynomial.degree for fact in facts), default=0)
        if degree < 2 or not self.reasoner.is_impossible(facts):
            return None
        for count in range(2, degree + 2):
            products = {}
            for factors in itertools.combinations_with_replacement(facts, count):
                if sum(each.polynomial.degree for each in factors) <= degree + 1:
                    is_strict = all(each.is_strict for each in factors)
                    products[Fact(product(each.polynomial for each in factors), is_strict)] = (
                        factors
                    )
            if core := self.reasoner.core([*facts, *products]):
                return Impossible(tuple(products[fact] for fact in core if fact in products))
        return None


class Cell:
    """A case in which each point takes one path. All but `facts` has the `pinned` values put in."""

    def __init__(self, stencil: Stencil, facts: tuple[Fact, ...], taken: tuple[int, ...]) -> None:
        self.stencil = stencil
        self.facts = facts
        self.taken = taken
        self.paths = [stencil.paths[index] for index in taken]
        self.is_excluded = any(path.is_excluded for path in self.paths)
        self.pinned = self._pinned()
        self.points = [self.pin(point) for point in stencil.points]
        self.mentioned: dict[Point, None] = dict.fromkeys(self.points)
        """The states whose values occur in `q`."""
        self.q: list[dict[Label, Polynomial]] = [
            {choice.action: self._q(choice, point) for choice in path.choices}
            for path, point in zip(self.paths, self.points, strict=True)
        ]

    def pin(self, point: Point) -> Point:
        return tuple(entry.substitute(self.pinned) for entry in point)

    def _pinned(self) -> dict[str, Polynomial]:
        """The unknowns that the facts fix, each in terms of the others."""
        model = self.stencil.model
        pinned: dict[str, Polynomial] = {}
        for fact in self.facts:
            side = fact.polynomial
            if side.degree != 1 or not self.stencil.follows(Fact(-side), self.facts):
                continue
            side = side.substitute(pinned)
            for name in (*model.variables, *model.parameters):
                slope = side.terms.get((name,), 0)
                value = unknown(name) - side * slope
                if abs(slope) == 1 and (name not in model.whole or self.reasoner.is_whole(value)):
                    pinned = {key: each.substitute({name: value}) for key, each in pinned.items()}
                    pinned[name] = value
                    break
        return pinned

    @property
    def reasoner(self) -> Reasoner:
        return self.stencil.reasoner

    def _q(self, choice: Choice, point: Point) -> Polynomial:
        model = self.stencil.model
        values = self.pinned | dict(zip(model.variables, point, strict=True))
        parts = [choice.amount.substitute(values)]
        if self.stencil.is_base:
            return parts[0]
        if model.rate is not None:
            parts.append(model.rate.substitute(values) * value_at(point))
        for move in choice.moves:
            if weight := (model.discount * move.weight).substitute(values):
                successor = tuple(entry.substitute(values) for entry in move.state)
                self.mentioned[successor] = None
                parts.append(weight * value_at(successor))
                if model.rate is not None:
                    parts.append(-weight * value_at(point))
        return total(parts)

    @cached_property
    def known(self) -> tuple[Fact, ...]:
        """The facts that say something. Of those that differ by a number, only the strongest."""
        strongest: dict[Polynomial, Fact] = {}
        for fact in [*self.facts, *(fact for path in self.paths for fact in path.definitions)]:
            fact = self.reasoner.tightened(fact.substitute(self.pinned))
            key = fact.polynomial - fact.polynomial.constant
            rival = strongest.get(key)
            if key and (rival is None or fact.polynomial.constant < rival.polynomial.constant):
                strongest[key] = fact
        return tuple(strongest.values())

    def implies(self, polynomial: Polynomial) -> bool:
        """Whether it follows that an expression is at least 0."""
        return self.stencil.follows(Fact(polynomial), self.known)

    @cached_property
    def refined(self) -> Fork | None:
        """The case split further, for a proof that is stuck, or None if that would not help."""
        question = next(self._questions(), None)
        return self.stencil.fork(question, self.facts, {}) if question else None

    def _questions(self) -> Iterator[Fact]:
        variables = self.stencil.model.variables
        # Monotonicity says something about two states only if it is known which is the larger.
        for entries in zip(*self.mentioned, strict=True):
            for one, other in itertools.combinations(dict.fromkeys(entries), 2):
                gap = one - other
                if gap.names and not self.implies(gap) and not self.implies(-gap):
                    yield Fact(gap)
        # A narrow case loses one state after another. Each then has its neighbours by number.
        for side in (fact.polynomial for fact in self.known):
            is_of_state = side.degree == 1 and not side.names.isdisjoint(variables)
            if not is_of_state or not self.reasoner.is_whole(side):
                continue
            is_decided = self.implies(-side) or self.implies(side - 1)
            if self.implies(_WIDEST - side) and not is_decided:
                yield Fact(-side)
        # A product with a variable has a sign only if the variable has.
        for name in variables:
            x = unknown(name)
            if name not in self.pinned and not self.implies(x) and not self.implies(-x):
                yield Fact(x)

    def __str__(self) -> str:
        needed = fewest(Known(frozenset(), self.stencil.model.whole), self.known)
        return describe_case(self.stencil.model, self.pinned, needed)


Node = Fork | Cell | Gap | Impossible


def describe_case(
    model: SymbolicModel, pinned: dict[str, Polynomial], facts: Sequence[Fact]
) -> str:
    parts = [f"{name} = {value}" for name, value in pinned.items()]
    parts += [str(fact) for fact in facts if fact not in model.assumptions]
    return ", ".join(parts) or "any state"


def shifted(point: Point, offset: Offset) -> Point:
    return tuple(entry + step for entry, step in zip(point, offset, strict=True))
