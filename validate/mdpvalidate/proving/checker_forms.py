"""The two sides of a certificate's identities, worked out afresh from the symbolic model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from mdpbuild.matrices.labels import Label
from mdpvalidate.proving.certificates import Hypothesis, Inequality, Mixture, Offset
from mdpvalidate.proving.polynomials import ONE, ZERO, Exact, Point, Polynomial
from mdpvalidate.proving.symbolic import Path, SymbolicModel

Form = Mapping[Point, Polynomial]
"""The coefficient of the value at each of some points. The key `()` has the constant term."""

UNIT: Form = {(): ONE}


def combine(parts: Iterable[tuple[Polynomial | Exact, Form]]) -> Form:
    """A sum of multiples of forms, without the terms that cancel."""
    result: dict[Point, Polynomial] = {}
    for multiple, form in parts:
        for point, coefficient in form.items():
            result[point] = result.get(point, ZERO) + coefficient * multiple
    return {point: coefficient for point, coefficient in result.items() if coefficient}


def substitute(form: Form, values: Mapping[str, Polynomial]) -> Form:
    return combine(
        (coefficient.substitute(values), {tuple(each.substitute(values) for each in point): ONE})
        for point, coefficient in form.items()
    )


def shifted(point: Point, offset: Offset) -> Point:
    return tuple(entry + step for entry, step in zip(point, offset, strict=True))


def placed_at(model: SymbolicModel, point: Point) -> dict[str, Polynomial]:
    """The substitution that moves the general state x to a point."""
    return dict(zip(model.variables, point, strict=True))


def action_values(model: SymbolicModel, path: Path, is_terminal: bool = False) -> dict[Label, Form]:
    """Q(x, action) for each choice on a path, as `SymbolicModel` defines it."""
    values = {}
    for choice in path.choices:
        parts: list[tuple[Polynomial, Form]] = [(choice.amount, UNIT)]
        if is_terminal:
            pass
        elif model.rate is None:
            parts += [(model.discount * move.weight, {move.state: ONE}) for move in choice.moves]
        else:
            parts.append((model.rate, {model.state: ONE}))
            for move in choice.moves:
                parts += [(move.weight, {move.state: ONE}), (-move.weight, {model.state: ONE})]
        values[choice.action] = combine(parts)
    return values


@dataclass(frozen=True)
class Site:
    """A point of a case, with the `path` that it takes and the value `q` of each of its actions."""

    point: Point
    path: Path
    q: Mapping[Label, Form]

    def mixed(self, mixture: Mixture) -> Form:
        return combine((weight, self.q[action]) for action, weight in mixture)


def site_at(
    model: SymbolicModel,
    point: Point,
    path: Path,
    pinned: Mapping[str, Polynomial],
    is_terminal: bool = False,
) -> Site:
    q = {
        action: substitute(substitute(form, placed_at(model, point)), pinned)
        for action, form in action_values(model, path, is_terminal).items()
    }
    return Site(tuple(entry.substitute(pinned) for entry in point), path, q)


def left_side(model: SymbolicModel, inequality: Inequality, at: Point) -> Form:
    """What an inequality says is at least 0, with x = `at`."""
    parts = [
        (term.sign, {shifted(model.state, term.offset): term.size}) for term in inequality.terms
    ]
    return substitute(combine([*parts, (1, {(): inequality.constant})]), placed_at(model, at))


def telescoped(inequality: Inequality, hypothesis: Hypothesis, along: int) -> Form:
    """The sum of an inequality's left sides along a line, if its coefficients there sum to 0.

    With S(k) for the sum of the values at k, ..., k + steps - 1 on a line, S(k) - S(0) is the sum
    of V(steps + i) - V(i) over i < k. The S(0) cancel.
    """
    parts: list[tuple[Polynomial, Form]] = [(inequality.constant * hypothesis.steps, UNIT)]
    for term in inequality.terms:
        for place in range(term.offset[along]):
            near = shifted(hypothesis.at, (*term.offset[:along], place, *term.offset[along + 1 :]))
            far = (*near[:along], near[along] + hypothesis.steps, *near[along + 1 :])
            coefficient = term.size * term.sign
            parts += [(coefficient, {far: ONE}), (-coefficient, {near: ONE})]
    return combine(parts)
