"""The conditions of a case, as few and as plain as they can be."""

from collections.abc import Iterable, Mapping, Sequence

from mdpvalidate.proving.checker_facts import Known
from mdpvalidate.proving.polynomials import Fact, Polynomial, unknown
from mdpvalidate.proving.writing.formulas import Math, Notation


def _rounded(known: Known, fact: Fact) -> Fact:
    """`n > 0` as `n >= 1`."""
    if fact.is_strict and known.is_whole(fact.polynomial):
        return Fact(fact.polynomial - 1)
    return fact


def fewest(known: Known, facts: Iterable[Fact]) -> list[Fact]:
    """Some of the facts, from which the others follow."""
    kept = list(dict.fromkeys(_rounded(known, fact) for fact in facts))
    for fact in kept.copy():
        if known.given(each for each in kept if each != fact).implies(fact):
            kept.remove(fact)
    return kept


def pinned_by(known: Known, variables: Sequence[str]) -> dict[str, Polynomial]:
    """The variables that the facts leave one value, with that value."""
    pinned = {}
    for variable in variables:
        for fact in sorted((_rounded(known, each) for each in known.facts), key=str):
            slope = fact.polynomial.terms.get((variable,))
            if slope not in (1, -1) or fact.is_strict:
                continue
            value = unknown(variable) - fact.polynomial * slope
            if value.names.isdisjoint(variables) and known.implies(Fact(-fact.polynomial)):
                pinned[variable] = value
                break
    return pinned


def conditions(
    notation: Notation, known: Known, facts: Iterable[Fact], pinned: Mapping[str, Polynomial]
) -> list[Math]:
    """What the `pinned` values and the `facts` add to what is `known`."""
    shown = [
        notation.unknown(name) + " = " + notation.polynomial(value)
        for name, value in sorted(pinned.items())
    ]
    needed = fewest(known.substitute(pinned), (fact.substitute(pinned) for fact in facts))
    needed.sort(key=lambda fact: (sorted(fact.polynomial.names), -fact.polynomial.constant < 0))
    return shown + [notation.fact(fact) for fact in needed]
