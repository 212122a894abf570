"""The conditions of a case, as few and as plain as they can be."""

from collections.abc import Iterable, Mapping, Sequence

from mdpvalidate.proving.checker_facts import Known
from mdpvalidate.proving.polynomials import Fact, Polynomial, unknown
from mdpvalidate.proving.symbolic import SymbolicModel
from mdpvalidate.proving.writing.formulas import AT_LEAST, AT_MOST, Math, Notation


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
    needed = fewest(known.substitute(pinned), (fact.substitute(pinned) for fact in facts))
    return chained(notation, needed, pinned)


def chained(
    notation: Notation, facts: Iterable[Fact], pinned: Mapping[str, Polynomial] | None = None
) -> list[Math]:
    """The facts, those on the state first. Two bounds on one unknown are joined: 0 <= n <= 8."""
    model = notation.model
    rest = list(facts)
    shown = []
    for name in (*model.variables, *model.parameters, *model.reciprocals):
        if pinned and name in pinned:
            shown.append(notation.unknown(name) + " = " + notation.polynomial(pinned[name]))
        lows = [fact for fact in rest if _bounds(model, fact, name, 1)]
        highs = [fact for fact in rest if _bounds(model, fact, name, -1)]
        rest = [fact for fact in rest if fact not in lows + highs]
        below = [notation.polynomial(unknown(name) - fact.polynomial) for fact in lows]
        above = [notation.polynomial(unknown(name) + fact.polynomial) for fact in highs]
        middle = notation.unknown(name)
        if below and above:
            low = below.pop()
            high = above.pop()
            if low == high:
                shown.append(middle + " = " + low)
            else:
                shown.append(low + AT_MOST + middle + AT_MOST + high)
        shown += [middle + AT_LEAST + end for end in below]
        shown += [middle + AT_MOST + end for end in above]
    return shown + [notation.fact(fact) for fact in rest]


def _bounds(model: SymbolicModel, fact: Fact, name: str, slope: int) -> bool:
    """Whether a fact bounds a variable by the parameters, or a parameter by a number."""
    others = (fact.polynomial - unknown(name) * slope).names
    if fact.is_strict or name not in fact.polynomial.names:
        return False
    return others.isdisjoint(model.variables) if name in model.variables else not others
