"""The inequalities from which an induction hypothesis is chosen."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from mdpbuild.matrices.labels import Label, label_text
from mdpvalidate.proving.certificates import Inequality, Offset, Term
from mdpvalidate.proving.polynomials import (
    ONE,
    ZERO,
    Fact,
    Polynomial,
    to_polynomial,
    total,
    unknown,
)
from mdpvalidate.proving.reasoning import Reasoner
from mdpvalidate.proving.symbolic import Choice, SymbolicModel

Pool = dict[Inequality, float]
"""Each candidate with its cost. A proof prefers the cheap ones, which a reader knows."""

_MOST_BOUNDS = 8
_MOST_ON_DIAGONALS = 3
_MOST_CHANCES = 2

_DIFFERENCES = {
    # Each step is a string of the first variable, a, and the second, b.
    ("increasing", "decreasing"): {"a": 1, "": -1},
    ("convex", "concave"): {"aa": 1, "a": -2, "": 1},
    ("supermodular", "submodular"): {"ab": 1, "a": -1, "b": -1, "": 1},
    ("superconvex", "superconcave"): {"aa": 1, "a": -1, "ab": -1, "b": 1},
    ("subconvex", "subconcave"): {"aab": 1, "ab": -1, "a": -1, "": 1},
    ("steeper", ""): {"a": 1, "b": -1},
}
"""The shapes whose difference is at least 0, and at most 0. The names are Koole's."""


def shaped(model: SymbolicModel, shape: str, variables: Sequence[str]) -> Inequality:
    """The inequality which says that the values have a shape in one variable or two."""
    names, difference = next(pair for pair in _DIFFERENCES.items() if shape in pair[0])
    if "modular" in shape:
        variables = sorted(variables, key=model.variables.index)
    letters = dict(zip(variables, "ab", strict=False))
    terms = []
    for steps, coefficient in difference.items():
        offset = tuple(steps.count(letters.get(name, "-")) for name in model.variables)
        sign = 1 if (coefficient > 0) == (shape == names[0]) else -1
        terms.append(Term(sign, offset, to_polynomial(abs(coefficient))))
    joint = " than in " if shape == "steeper" else ","
    return Inequality(f"{shape} in {joint.join(variables)}", tuple(terms))


def standard_pool(model: SymbolicModel, lump_sums: Sequence[Polynomial]) -> Pool:
    pool: Pool = {}
    for name in model.variables:
        for shape in ("increasing", "decreasing", "convex", "concave"):
            pool[shaped(model, shape, [name])] = 2
    for pair in itertools.permutations(model.variables, 2):
        for shape in ("supermodular", "submodular"):
            pool[shaped(model, shape, pair)] = 2
        for shape in ("superconvex", "superconcave", "subconvex", "subconcave", "steeper"):
            pool[shaped(model, shape, pair)] = 4
    pool |= dict.fromkeys(_in_strides(model), 6)
    pool |= dict.fromkeys(_damped(model), 6)
    bounds = _bounds(model, lump_sums)
    for bound, name in itertools.product(bounds, model.variables):
        for word, shape in (("falls", "increasing"), ("rises", "decreasing")):
            terms = shaped(model, shape, [name]).terms
            pool[Inequality(f"{word} by at most {bound} in {name}", terms, bound)] = 8
    pool |= dict.fromkeys(_along_diagonals(model, bounds[:_MOST_ON_DIAGONALS]), 8)
    origin = (0,) * len(model.domain)
    pool[Inequality("at least 0", (Term(1, origin),))] = 8
    pool[Inequality("at most 0", (Term(-1, origin),))] = 8
    return pool


def _in_strides(model: SymbolicModel) -> Iterator[Inequality]:
    """Convexity from one step to another that is further on. Batches may keep only that."""
    moves = [move for path in model.paths for choice in path.choices for move in choice.moves]
    for index, name in enumerate(model.variables):
        jumps = [move.state[index] - unknown(name) for move in moves]
        if not any(abs(float(jump.constant)) > 1 for jump in jumps if not jump.names):
            continue
        for stride, (word, sign) in itertools.product((2, 3), (("convex", 1), ("concave", -1))):
            signs = {stride + 1: sign, stride: -sign, 1: -sign, 0: sign}
            terms = tuple(
                Term(each, tuple(steps * (other == name) for other in model.variables))
                for steps, each in signs.items()
            )
            yield Inequality(f"{word} in {name} over {stride} steps", terms)


def _along_diagonals(model: SymbolicModel, bounds: Sequence[Polynomial]) -> Iterator[Inequality]:
    """What one more of several things is worth at most, if a move takes or adds them together."""
    moves = [move for path in model.paths for choice in path.choices for move in choice.moves]
    diagonals: dict[Offset, None] = {}
    for move in moves:
        steps = [after - before for after, before in zip(move.state, model.state, strict=True)]
        changes = [step for step in steps if step]
        if len(changes) > 1 and set(changes) in ({ONE}, {-ONE}):
            diagonals[tuple(int(bool(step)) for step in steps)] = None
    origin = (0,) * len(model.domain)
    for offset, bound in itertools.product(diagonals, bounds):
        names = "+".join(itertools.compress(model.variables, offset))
        for word, sign in (("falls", 1), ("rises", -1)):
            terms = (Term(sign, offset), Term(-sign, origin))
            yield Inequality(f"{word} by at most {bound} in {names}", terms, bound)


def _damped(model: SymbolicModel) -> Iterator[Inequality]:
    """Super- and submodularity up to the chance that a variable is not reset, as an age is.

    An update that may fail costs energy, say, and with that chance leaves the age as it would be.
    """
    choices = [choice for path in model.paths for choice in path.choices]
    for (index, name), other in itertools.product(enumerate(model.variables), model.variables):
        if name == other or model.rate is not None:
            continue
        chances: dict[Polynomial, None] = {}
        for choice in choices:
            kept = [move for move in choice.moves if name in move.state[index].names]
            chance = total(move.weight for move in kept)
            if 0 < len(kept) < len(choice.moves) and chance.names.isdisjoint(model.variables):
                chances[chance] = None
        for chance, shape in itertools.product(
            list(chances)[:_MOST_CHANCES], ("supermodular", "submodular")
        ):
            square = shaped(model, shape, [name, other])
            # The difference in `name` that the shape calls the smaller one is damped.
            side = int(shape == "submodular")
            terms = tuple(
                replace(term, size=chance)
                if term.offset[model.variables.index(other)] == side
                else term
                for term in square.terms
            )
            yield Inequality(f"{square.name}, with {chance} times a step in {name}", terms)


def _bounds(model: SymbolicModel, lump_sums: Sequence[Polynomial]) -> list[Polynomial]:
    """What one more unit may be worth at most: a lump sum, a slope, or a price."""
    sums = [_without_sign(each) for each in lump_sums if each]
    # Of plain numbers the largest are likeliest, as the top fare bounds the worth of a seat.
    sums.sort(key=lambda each: (not each.names, -each.constant))
    choices = [choice for path in (*model.paths, *model.terminal) for choice in path.choices]
    in_amounts = {name for choice in choices for name in choice.amount.names}
    in_weights = {name for each in choices for move in each.moves for name in move.weight.names}
    prices = [unknown(name) for name in model.parameters if name in in_amounts - in_weights]
    # Where stopping pays an amount that rises with the state, no value rises faster.
    of_stopping = _slopes(model, [choice for choice in choices if not choice.moves])
    bounds = [*of_stopping, *sums, *prices, *_slopes(model, choices)]
    return list(dict.fromkeys(bounds))[:_MOST_BOUNDS]


def _slopes(model: SymbolicModel, choices: Sequence[Choice]) -> list[Polynomial]:
    """What one more unit adds to the amounts, where that is the same in all states."""
    slopes = {
        _without_sign(choice.amount.substitute({name: unknown(name) + 1}) - choice.amount)
        for choice in choices
        for name in choice.amount.names.intersection(model.variables)
    }
    return sorted((each for each in slopes if each.names.isdisjoint(model.variables)), key=str)


def _without_sign(amount: Polynomial) -> Polynomial:
    return amount if amount.ordered_terms()[0][1] > 0 else -amount


def from_coefficients(
    name: str,
    model: SymbolicModel,
    coefficients: Mapping[Offset, Polynomial],
    constant: Polynomial,
    reasoner: Reasoner,
) -> Inequality:
    """That the values at x + offset, times their coefficients, and the constant sum to >= 0."""
    # The offsets are moved so that the least in each variable is 0, and x moves the other way.
    least = [min(steps) for steps in zip(*coefficients, strict=True)]
    moved = {each: unknown(each) - step for each, step in zip(model.variables, least, strict=True)}
    facts = [*model.assumptions, *model.inside(model.state)]
    terms = []
    for offset, given in coefficients.items():
        offset = tuple(step - low for step, low in zip(offset, least, strict=True))
        coefficient = given.substitute(moved)
        if reasoner.follows(Fact(coefficient), facts):
            positive = coefficient
        elif reasoner.follows(Fact(-coefficient), facts):
            positive = ZERO
        else:  # As for mu1 - mu2. The two parts are bounded in different ways.
            positive = Polynomial({key: max(each, 0) for key, each in coefficient.terms.items()})
        sizes = {1: positive, -1: positive - coefficient}
        terms += [Term(sign, offset, size) for sign, size in sizes.items() if size]
    return Inequality(name, tuple(terms), constant.substitute(moved))


def advantages(model: SymbolicModel, action: Label, reasoner: Reasoner) -> Iterator[Inequality]:
    """That an action is no worse than each rival, as inequalities on the values.

    A rule such as the c-mu rule is proved by an induction that has the rule itself as hypothesis.
    """
    sign = -1 if model.maximize else 1
    seen = set()
    for path in model.paths:
        best = next((choice for choice in path.choices if choice.action == action), None)
        for rival in path.choices:
            if best is None or rival is best:
                continue
            coefficients: dict[Offset | None, Polynomial] = {}
            for choice, factor in ((rival, sign), (best, -sign)):
                for offset, weight in _weights_by_offset(model, choice):
                    coefficients[offset] = coefficients.get(offset, ZERO) + weight * factor
            local = {key: each for key, each in coefficients.items() if each and key is not None}
            if not local or None in coefficients:
                continue
            constant = (rival.amount - best.amount) * sign
            found = from_coefficients("", model, local, constant, reasoner)
            if found not in seen:
                seen.add(found)
                name = f"{label_text(action)} is as good as {label_text(rival.action)}"
                number = f" ({len(seen)})" if len(seen) > 1 else ""
                yield Inequality(name + number, found.terms, found.constant)


def _weights_by_offset(
    model: SymbolicModel, choice: Choice
) -> Iterator[tuple[Offset | None, Polynomial]]:
    """The coefficients of the values in Q. A move that is no fixed step has no offset."""
    for move in choice.moves:
        steps = [after - before for after, before in zip(move.state, model.state, strict=True)]
        is_fixed = not any(step.names for step in steps)
        offset = tuple(int(step.constant) for step in steps) if is_fixed else None
        yield offset, move.weight * model.discount
        if model.rate is not None:
            yield (0,) * len(steps), -move.weight


def inequality_text(model: SymbolicModel, inequality: Inequality) -> str:
    """As `--lemma` takes it, such as `V(n + 2) + V(n) >= 2*V(n + 1)`."""
    sides: dict[int, list[str]] = {1: [], -1: []}
    for term in inequality.terms:
        point = ", ".join(str(x + step) for x, step in zip(model.state, term.offset, strict=True))
        size = f"({term.size})" if len(term.size.terms) > 1 else str(term.size)
        sides[term.sign].append(f"V({point})" if term.size == ONE else f"{size}*V({point})")
    for monomial, value in inequality.constant.ordered_terms():
        sides[1 if value > 0 else -1].append(str(Polynomial({monomial: max(value, -value)})))
    return " >= ".join(" + ".join(side) or "0" for side in sides.values())
