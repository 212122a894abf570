"""The cases of a proof, each with the actions chosen and the hypotheses used."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from mdpvalidate.proving.certificates import (
    Hypothesis,
    Induction,
    Inequality,
    Mixture,
    Offset,
    Optimality,
    Step,
    Summand,
    Tree,
)
from mdpvalidate.proving.checker_facts import Known
from mdpvalidate.proving.checker_forms import shifted
from mdpvalidate.proving.checker_steps import Leaf, leaves
from mdpvalidate.proving.polynomials import (
    ZERO,
    Exact,
    Fact,
    Point,
    Polynomial,
    product,
    total,
    unknown,
)
from mdpvalidate.proving.writing.blocks import Block, Words, formula, listed, paragraph, words
from mdpvalidate.proving.writing.conditions import chained, conditions, fewest
from mdpvalidate.proving.writing.equation import scale
from mdpvalidate.proving.writing.formulas import (
    AT_LEAST,
    EMPTY,
    SUM,
    Math,
    Notation,
    action,
    number,
    power,
    signed_sum,
    times,
)


@dataclass(frozen=True)
class Writer:
    """A model's notation, and the number that each inequality has in the proof, by its name."""

    notation: Notation
    labels: Mapping[str, int]


def _inside(notation: Notation, offsets: Sequence[Offset]) -> list[Fact]:
    model = notation.model
    return [fact for offset in offsets for fact in model.inside(shifted(model.state, offset))]


def extent(notation: Notation, offsets: Sequence[Offset]) -> Words:
    """The x at which the points are states, as in "for n >= 0"."""
    model = notation.model
    facts = fewest(Known(frozenset(), model.whole), _inside(notation, offsets))
    if not facts:
        return words("for all {}", notation.state(model.state))
    return words("for {}", listed(chained(notation, facts)))


def left_side(notation: Notation, inequality: Inequality, time: Math | None = None) -> Math:
    """An inequality's left side, written out."""
    terms = []
    for term in inequality.terms:
        value = notation.value_at(shifted(notation.model.state, term.offset), time)
        terms.append(notation.multiple(term.size * term.sign, value))
    return signed_sum(terms + notation.terms(inequality.constant))


def _reading_order(leaf: Leaf) -> tuple[int, list[tuple[str, int, str]]]:
    """Corners, then edges, then the inside. Among those, n = 2 comes before n = 10."""
    values = sorted((name, str(value)) for name, value in leaf.case.pinned.items())
    return -len(values), [(name, len(text), text) for name, text in values]


def cases(
    writer: Writer,
    offsets: Sequence[Offset],
    tree: Tree,
    argue: Callable[[Leaf], Iterator[Block]],
    is_base: bool = False,
) -> Iterator[Block]:
    """Each case of a tree under its conditions, with the blocks that `argue` gives for it."""
    notation = writer.notation
    model = notation.model
    known = Known(frozenset([*model.assumptions, *_inside(notation, offsets)]), model.whole)
    found = list(leaves(model, offsets, tree, is_base))
    found.sort(key=_reading_order)
    if not found:
        yield paragraph("There is no such state.")
    for count, leaf in enumerate(found, 1):
        where = conditions(notation, known, leaf.splits, leaf.case.pinned)
        if len(found) > 1:
            yield Block("case", words("{}.", listed(where)), f"Case {count}:")
        elif where:
            yield paragraph("The only case is {}.", listed(where))
        yield from argue(leaf)


def _premise(writer: Writer, leaf: Leaf, step: Step, premise: Hypothesis | Optimality) -> Math:
    notation = writer.notation
    if isinstance(premise, Optimality):
        point = leaf.sites[premise.point].point
        pair = [
            notation.q(point, action(each)) for each in (premise.rival, step.given[premise.point])
        ]
        if notation.model.maximize:
            pair.reverse()
        return "[" + pair[0] + " - " + pair[1] + "]"
    label = writer.labels[premise.name]
    at = tuple(entry.substitute(leaf.case.pinned) for entry in premise.at)
    if premise.along is None:
        return notation.left_side(label, at)
    last = at[premise.along] + premise.steps.substitute(leaf.case.pinned) - 1
    entries = notation.entries(at)
    start = notation.index + "=" + entries[premise.along]
    entries[premise.along] = notation.index
    term = notation.hypothesis.sub(notation.time).sup(f"({label})").of(*entries)
    return SUM.sub(start).sup(notation.polynomial(last)) + " " + term


def _multiplier(notation: Notation, leaf: Leaf, summand: Summand) -> tuple[Exact, Math]:
    """A product whose factors are kept apart, so that the reader sees that none is negative."""
    weight = summand.weight
    powers: Counter[Polynomial] = Counter()
    for factor in summand.factors:
        factor = factor.substitute(leaf.case.pinned)
        if factor.names:
            powers[factor] += 1
        else:
            weight *= factor.constant
    ordered = sorted(powers, key=lambda factor: (len(factor.terms), str(factor)))
    shown = (notation.factor(each, is_divisor=powers[each] > 1) for each in ordered)
    return weight, times(
        power(base, powers[each]) for base, each in zip(shown, ordered, strict=True)
    )


def _multipliers(
    notation: Notation, leaf: Leaf, summands: Sequence[Summand]
) -> list[tuple[Exact, Math]]:
    """The terms of a sum of multipliers. It is multiplied out if that is shorter and as plain."""
    expanded = total(product(each.factors) * each.weight for each in summands)
    expanded = expanded.substitute(leaf.case.pinned)
    is_plain = all(value > 0 for value in expanded.terms.values()) and all(
        leaf.known.implies(Fact(unknown(name))) for name in expanded.names
    )
    if is_plain and len(expanded.terms) <= len(summands):
        return notation.terms(expanded)
    return [_multiplier(notation, leaf, each) for each in summands]


def _remainder(writer: Writer, leaf: Leaf, step: Step) -> Math:
    """The sum of a step's summands, with the multipliers of each premise gathered."""
    gathered: dict[Math, list[Summand]] = {}
    for summand in step.summands:
        premise = _premise(writer, leaf, step, summand.premise) if summand.premise else EMPTY
        if summand.weight:
            gathered.setdefault(premise, []).append(summand)
    terms = _multipliers(writer.notation, leaf, gathered.pop(EMPTY, []))
    for premise, summands in gathered.items():
        multipliers = _multipliers(writer.notation, leaf, summands)
        if len(multipliers) == 1:
            terms.append((multipliers[0][0], times([multipliers[0][1], premise])))
        else:
            terms.append((1, times(["(" + signed_sum(multipliers) + ")", premise])))
    return signed_sum(terms)


def _equals_remainder(writer: Writer, leaf: Leaf, step: Step) -> Math:
    remainder = _remainder(writer, leaf, step)
    return " = " + remainder + (AT_LEAST + "0." if remainder.tex != "0" else ".")


def _given(notation: Notation, leaf: Leaf, step: Step) -> Words:
    """As in "admit is optimal at 0 and reject at 2"."""
    clauses: list[Words] = []
    for index, label in sorted(step.given.items()):
        template = "{} at {}" if clauses else "action {} is optimal at {}"
        clauses.append(words(template, action(label), notation.state(leaf.sites[index].point)))
    return listed(clauses)


def _mixture(mixture: Mixture) -> Words:
    if len(mixture) == 1:
        return (action(mixture[0][0]),)
    if len({weight for _, weight in mixture}) == 1:
        return words("an even mixture of {}", listed([action(each) for each, _ in mixture]))
    parts = [words("{} with weight {}", action(each), number(p)) for each, p in mixture]
    return words("a mixture ({})", listed(parts))


def _mixed(
    notation: Notation, point: Point, mixture: Mixture, coefficient: Polynomial
) -> list[tuple[Exact, Math]]:
    return [
        notation.multiple(coefficient * weight, notation.q(point, action(label)))
        for label, weight in mixture
    ]


def base_case(writer: Writer, induction: Induction) -> Iterator[Block]:
    """One line for each case of the terminal values."""
    notation = writer.notation
    inequality = induction.inequality

    def argue(leaf: Leaf) -> Iterator[Block]:
        at = tuple(entry.substitute(leaf.case.pinned) for entry in notation.model.state)
        left = notation.left_side(writer.labels[inequality.name], at, "0")
        yield formula(left + _equals_remainder(writer, leaf, leaf.case.steps[0]))

    yield from cases(writer, inequality.offsets, induction.base, argue, is_base=True)


def induction_step(writer: Writer, induction: Induction) -> Iterator[Block]:
    notation = writer.notation
    inequality = induction.inequality

    def argue(leaf: Leaf) -> Iterator[Block]:
        pinned = leaf.case.pinned
        at = tuple(entry.substitute(pinned) for entry in notation.model.state)
        next_side = notation.left_side(writer.labels[inequality.name], at, notation.next_time)
        for step in leaf.case.steps:
            yield Block("item", _choices(notation, leaf, step))
            terms = []
            for index, term in enumerate(inequality.terms):
                mixture = step.chosen.get(index) or ((step.given[index], 1),)
                coefficient = term.size.substitute(pinned) * term.sign
                terms += _mixed(notation, leaf.sites[index].point, mixture, coefficient)
            constant = inequality.constant.substitute(pinned)
            if constant != ZERO and scale(notation):
                terms.append(notation.multiple(constant, scale(notation)))
            else:
                terms += notation.terms(constant)
            bound = times([scale(notation), next_side]) + AT_LEAST + signed_sum(terms)
            yield formula(bound + _equals_remainder(writer, leaf, step))

    yield from cases(writer, inequality.offsets, induction.step, argue)


def _choices(notation: Notation, leaf: Leaf, step: Step) -> Words:
    taken = []
    for index, mixture in sorted(step.chosen.items()):
        taken.append(words("{} at {}", _mixture(mixture), notation.state(leaf.sites[index].point)))
    if not step.given:
        return words("Take {}:", listed(taken))
    if not taken:
        return words("If {}:", _given(notation, leaf, step))
    return words("If {}, take {}:", _given(notation, leaf, step), listed(taken))


def policy_steps(writer: Writer, leaf: Leaf) -> Iterator[Block]:
    """For each choice of optimal actions, that another is optimal too, or that it cannot be."""
    notation = writer.notation
    one = Polynomial({(): -1 if notation.model.maximize else 1})
    for step in leaf.case.steps:
        given = _given(notation, leaf, step)
        if not step.chosen:
            yield Block("item", words("It cannot be that {}, since then", given))
            yield formula("-1" + _equals_remainder(writer, leaf, step))
        for index, mixture in step.chosen.items():
            point = leaf.sites[index].point
            others = listed([action(label) for label, _ in mixture])
            verb = "is" if len(mixture) == 1 else "are"
            template = "If {}, then {} {} optimal at {} too, since"
            yield Block("item", words(template, given, others, verb, notation.state(point)))
            terms = _mixed(notation, point, ((step.given[index], 1),), one)
            terms += _mixed(notation, point, mixture, -one)
            yield formula(signed_sum(terms) + _equals_remainder(writer, leaf, step))
