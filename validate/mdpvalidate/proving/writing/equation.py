"""The section of a proof that states the model: its states, its parameters and its recursion."""

from collections.abc import Iterator, Sequence

from mdpvalidate.proving.checker_facts import Known
from mdpvalidate.proving.checker_forms import Form, site_at
from mdpvalidate.proving.polynomials import ZERO, Fact, Point, Polynomial, unknown
from mdpvalidate.proving.symbolic import Path
from mdpvalidate.proving.writing.blocks import Block, Words, formula, listed, paragraph, words
from mdpvalidate.proving.writing.conditions import chained, conditions, fewest, pinned_by
from mdpvalidate.proving.writing.formulas import (
    EMPTY,
    RATE,
    UNEQUAL,
    Math,
    Notation,
    action,
    name,
    signed_sum,
    times,
)


def scale(notation: Notation) -> Math:
    """What multiplies the next value in the recursion. In discrete time that is nothing."""
    model = notation.model
    if model.rate is None:
        return EMPTY
    if not model.discount_rate:
        return RATE
    return "(" + signed_sum([(1, RATE), *notation.terms(model.discount_rate)]) + ")"


def model_section(notation: Notation, fixed: str) -> Iterator[Block]:
    yield Block("section", ("The model",))
    yield from _states_and_parameters(notation, fixed)
    yield from _recursion(notation)
    model = notation.model
    for where, path, pinned in _regions(notation, model.paths):
        site = site_at(model, model.state, path, pinned)
        lead_in = words("If {}, then", listed(where)) if where else words("In every state,")
        if path.is_end:
            lead_in = words("{} the process has ended, and", lead_in)
        yield Block("item", lead_in)
        for count, (label, form) in enumerate(site.q.items(), 1):
            stop = "." if count == len(site.q) else ","
            yield formula(
                notation.q(site.point, action(label)) + " = " + _form(notation, form) + stop
            )
    if any(choice.ending for path in model.paths for choice in path.choices):
        yield paragraph(
            "Where an action's probabilities sum to less than 1, the rest leads to an end state "
            "whose value is 0. It is not one of the states above, and nothing is claimed of it."
        )
    if not has_zero_terminal_values(notation):
        yield paragraph("The terminal values are these.")
        for where, path, pinned in _regions(notation, model.terminal):
            site = site_at(model, model.state, path, pinned, is_terminal=True)
            (form,) = site.q.values()
            equation = notation.value_at(site.point, "0") + " = " + _form(notation, form)
            condition = words(" if {}", listed(where)) if where else ""
            yield Block("item", words("{}{}.", equation, condition))


def has_zero_terminal_values(notation: Notation) -> bool:
    return not any(choice.amount for path in notation.model.terminal for choice in path.choices)


def _assumed(notation: Notation) -> list[Math]:
    """The assumptions. Those that define a reciprocal only say that its divisor is not 0."""
    model = notation.model
    facts = list(dict.fromkeys(model.assumptions))
    divisors = []
    for reciprocal, divisor in model.reciprocals.items():
        definition = unknown(reciprocal) * divisor - 1
        if Fact(definition) in facts:
            divisors.append(notation.polynomial(divisor) + UNEQUAL + "0")
            facts = [fact for fact in facts if fact.polynomial not in (definition, -definition)]
    return chained(notation, facts) + divisors


def _states_and_parameters(notation: Notation, fixed: str) -> Iterator[Block]:
    model = notation.model
    bounds = chained(notation, model.inside(model.state))
    states = words(
        "The states are the {}{}.",
        words(
            "whole numbers {}" if len(model.domain) == 1 else "tuples {} of whole numbers",
            notation.state(model.state),
        ),
        words(" with {}", listed(bounds)) if bounds else "",
    )
    sentences: list[Words] = [states]
    for variable, values in model.modes.items():
        pairs = [words("{} for {}", str(k), action(value)) for k, value in enumerate(values)]
        sentences.append(words("The variable {} is {}.", name(variable), listed(pairs)))
    for kind, is_whole in (("real", False), ("whole", True)):
        names = [name(each) for each in model.parameters if (each in model.whole) == is_whole]
        if len(names) == 1:
            sentences.append(words("The parameter {} is a {} number.", names[0], kind))
        elif names:
            sentences.append(words("The parameters {} are {} numbers.", listed(names), kind))
    if assumed := _assumed(notation):
        sentences.append(words("We assume throughout that {}.", listed(assumed)))
    known = Known(frozenset(model.assumptions), model.whole)
    excluded = (path for path in (*model.paths, *model.terminal) if path.is_excluded)
    for guards in dict.fromkeys(tuple(fewest(known, path.guards)) for path in excluded):
        left_out = listed(chained(notation, guards))
        sentences.append(words("Nothing is claimed where {}.", left_out))
    if fixed:
        sentences.append(words("These parameters are fixed: {}.", fixed))
    yield paragraph(" ".join(["{}"] * len(sentences)), *sentences)


def _recursion(notation: Notation) -> Iterator[Block]:
    model = notation.model
    state = model.state
    if model.rate is not None:
        yield paragraph(
            "Time is continuous. We uniformise at {}, which no state's total rate exceeds.",
            RATE + " = " + notation.polynomial(model.rate),
        )
    is_discounted = model.discount.terms != {(): 1} or model.discount_rate
    yield paragraph(
        "Let {} be the {} expected {}{} of {} steps from the state {}. Then {}",
        notation.value_at(state),
        "greatest" if model.maximize else "least",
        "discounted " if is_discounted else "",
        "reward" if model.maximize else "cost",
        notation.time,
        notation.state(state),
        words("{} and", notation.value.sub("0") + " = 0")
        if has_zero_terminal_values(notation)
        else "",
    )
    best = "max" if model.maximize else "min"
    left = times([scale(notation), notation.value_at(state, notation.next_time)])
    right = Math(f"\\{best}", best).sub(notation.action) + " " + notation.q(state, notation.action)
    yield formula(left + " = " + right + ",")
    yield paragraph(
        "where {} runs over the actions that are listed for the state below. An action is optimal "
        "with {} steps to go if it attains the {}imum.",
        notation.action,
        notation.next_time,
        best,
    )


def _regions(
    notation: Notation, paths: Sequence[Path]
) -> Iterator[tuple[list[Math], Path, dict[str, Polynomial]]]:
    """Each path that a state may take, with its conditions and the variables that they pin."""
    model = notation.model
    known = Known(frozenset([*model.assumptions, *model.inside(model.state)]), model.whole)
    for path in paths:
        on_path = known.given(path.guards)
        if not path.is_excluded and not on_path.is_contradictory():
            pinned = pinned_by(on_path, model.variables)
            yield conditions(notation, known, path.guards, pinned), path, pinned


def _form(notation: Notation, form: Form) -> Math:
    def place(point: Point) -> list[tuple[str, float]]:
        return [(str(entry - entry.constant), float(entry.constant)) for entry in point]

    terms = notation.terms(form.get((), ZERO))
    for point in sorted(filter(None, form), key=place):
        terms.append(notation.multiple(form[point], notation.value_at(point)))
    return signed_sum(terms, is_in_order=True)
