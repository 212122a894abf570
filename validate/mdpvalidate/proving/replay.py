"""Real states in plain Python, against the paths. That tests the interpreter, and finds floats
that round to the other side of a comparison."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from mdpbuild.errors import InputError
from mdpvalidate.proving.audit import NARROW, facts_on, instance
from mdpvalidate.proving.obstacles import Obstacle, Raised
from mdpvalidate.proving.plain import PlainChoice, PlainModel, State, Walk
from mdpvalidate.proving.polynomials import Exact, Fact
from mdpvalidate.proving.reasoning import Reasoner
from mdpvalidate.proving.symbolic import Choice, Path, SymbolicModel
from mdpvalidate.proving.unknowns import Unknowns, Values

_FIRST_STATES = 150
_STEPS_FROM_A_CORNER = (0, 1, 2, 3, 4, 7, 13, 29, 101, 1009, 10_007, 1_000_003)


def with_reciprocals(model: SymbolicModel, values: Values) -> dict[str, Exact]:
    """The parameters' values, and those of the reciprocals. No path that is taken uses 1 / 0."""
    known = {name: values[name] for name in model.parameters}
    for name in sorted(model.reciprocals, key=len):  # One may be a part of a longer one.
        divisor = model.reciprocals[name].at(known)
        known[name] = Fraction(1) / divisor if divisor else 0
    return known


def place_text(model: SymbolicModel, state: State, values: Values) -> str:
    entries = [f"{name}={entry}" for name, entry in zip(model.variables, state, strict=True)]
    return " ".join([*entries, *(f"{name}={values[name]}" for name in model.parameters)])


def replay(
    model: SymbolicModel,
    unknowns: Unknowns,
    walks: Sequence[Walk],
    reasoner: Reasoner,
) -> None:
    """Raise `Obstacle` unless the two agree on the first states, and at each path's corners."""
    trials = [(each.plain.values, each.states[:_FIRST_STATES]) for each in walks]
    for path in (*model.paths, *model.terminal):
        trials += _corners(model, path, reasoner)
    for values, states in trials:
        reasoner.deadline.check()
        # A tie between parameters is exact in fractions, and one with a literal only in floats.
        differing = states
        for kind in (float, Fraction):
            differing = differing and _differing(model, unknowns, values, differing, kind)
        if differing:
            raise Obstacle(
                "plain Python gives another answer than exact arithmetic at "
                f"{place_text(model, differing[0], values)}. The usual cause is a "
                "comparison of rounded floats: use whole numbers or fractions there"
            )


def replay_error(
    raised: Raised, facts: Sequence[Fact], unknowns: Unknowns, reasoner: Reasoner
) -> None:
    """Raise `Obstacle` unless plain Python raises too, at a point that meets the `facts`.

    Nothing is claimed for a setting without a model. But numpy divides by 0, and floats may pass an
    `assert` that fractions fail.
    """
    values = reasoner.example(facts, [*unknowns.variables, *unknowns.names])
    if values is None:
        return
    state = tuple(int(values[name]) for name in unknowns.variables)
    try:
        with np.errstate(all="ignore"):
            plain = PlainModel(unknowns, values)
            plain.choices(state)
            plain.terminal(state)
    except Exception:
        return
    raise Obstacle(
        f"{raised} in exact arithmetic, but not in plain Python{instance(facts, reasoner)}. "
        f"{NARROW}"
    )


def _corners(
    model: SymbolicModel, path: Path, reasoner: Reasoner
) -> Iterator[tuple[Values, list[State]]]:
    """A point of the path, and one on each of its edges, each with the states around it."""
    facts = facts_on(model, path)
    edges = [Fact(-guard.polynomial) for guard in path.guards if not guard.is_strict]
    names = [*model.variables, *model.parameters]
    # Parameters at 0 would hide most of the model, so they are kept off their ends where they can.
    inner = [Fact(fact.polynomial, is_strict=True) for fact in model.assumptions]
    for edge in [[], *([each] for each in edges)]:
        if reasoner.is_impossible([*facts, *edge], linearly=True):
            continue
        values = reasoner.example([*facts, *edge, *inner], names)
        values = values or reasoner.example([*facts, *edge], names)
        if values:
            corner = [int(values[name]) for name in model.variables]
            steps = [sign * step for step in _STEPS_FROM_A_CORNER for sign in (1, -1)]
            around = [
                (*corner[:index], entry + step, *corner[index + 1 :])
                for index, entry in enumerate(corner)
                for step in steps
            ]
            yield values, list(dict.fromkeys(around))


def _differing(
    model: SymbolicModel, unknowns: Unknowns, values: Values, states: list[State], kind: type
) -> list[State]:
    parameters = with_reciprocals(model, values)
    try:
        plain = PlainModel(unknowns, values, kind)
    except InputError:
        plain = None
    inside = model.inside(model.state)
    differing = []
    for state in states:
        point = parameters | dict(zip(model.variables, state, strict=True))
        if all(fact.holds_at(point) for fact in inside) and not _agrees(model, plain, state, point):
            differing.append(state)
    return differing


def _agrees(model: SymbolicModel, plain: PlainModel | None, state: State, point: Values) -> bool:
    path, ending = (
        next((each for each in paths if all(fact.holds_at(point) for fact in each.guards)), None)
        for paths in (model.paths, model.terminal)
    )
    if path and path.is_excluded:
        return True
    if not path or not ending or not plain:
        return False
    try:
        choices = plain.choices(state)
        terminal = plain.terminal(state)
    except Exception:
        return False
    figures = [
        (ending.choices[0].amount.at(point), terminal),
        (model.discount.at(point), plain.discount),
        (model.discount_rate.at(point), plain.discount_rate),
        (model.maximize, plain.maximize),
        (path.is_end, plain.is_end(state)),
        (len(path.choices), len(choices)),
    ]
    for symbolic, real in zip(path.choices, choices, strict=False):
        figures += _figures(symbolic, real, point)
    return all(math.isclose(ours, theirs, rel_tol=1e-8, abs_tol=1e-9) for ours, theirs in figures)


def _figures(symbolic: Choice, real: PlainChoice, point: Values) -> list[tuple[Exact, float]]:
    """Pairs of numbers that should be equal."""
    weights: dict[tuple[Exact, ...], Exact] = dict.fromkeys(real.weights, 0)
    for move in symbolic.moves:
        successor = tuple(entry.at(point) for entry in move.state)
        weights[successor] = weights.get(successor, 0) + move.weight.at(point)
    figures = [(symbolic.amount.at(point), real.amount)]
    figures += [(weight, real.weights.get(state, 0)) for state, weight in weights.items()]  # type: ignore[arg-type]
    if isinstance(real.action, str) or isinstance(symbolic.action, int):
        figures.append((symbolic.action == real.action, True))
    return figures
