"""Widening a box until its answers no longer move."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.boxes import Box
from mdpbuild.builder.cutting import variables_of
from mdpbuild.errors import InputError, LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, entries_of, to_label
from mdpbuild.model import Model
from mdpbuild.points import Point
from mdpbuild.widening import (
    FEW_STATES,
    SETTLED,
    Wider,
    at_stake,
    ever_wider,
    figure,
    is_hopeless,
    last_stage,
    unwarned,
)

_FIRST_MARGIN = 8
_ROUNDING = 1e-7  # A change this small that no longer shrinks is the solver's, and not the cut's.


class Figures(NamedTuple):
    """What one box answers: `values`, with NaN for any that it lacks, and the `sizes` of each.

    `stakes` are the parts of the values that the edge decides (see `at_stake`). `actions` has the
    optimal actions of some states, of which one must stay optimal on the next box.
    """

    values: Array
    sizes: Array
    stakes: Array
    actions: Sequence[set[Label]] = ()

    def change_from(self, before: "Figures") -> float:
        """The largest change of a value, or its stake, as a share of its size."""
        if any(not old & new for old, new in zip(before.actions, self.actions, strict=True)):
            return 1.0
        with np.errstate(invalid="ignore", divide="ignore"):
            apart = np.where(before.values == self.values, 0, np.abs(self.values - before.values))
            apart = np.fmax(apart, self.stakes)
            shares = apart[apart > 0] / self.sizes[apart > 0]
        return float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max(initial=0))


class Settling(NamedTuple):
    """The two boxes that tell most, and the `change` from the `narrow` to the `wide` one.

    If they were not `calm` yet, an `obstacle` may say why no wider box was solved.
    """

    narrow: Wider
    wide: Wider
    change: float = math.inf
    calm: bool = False
    obstacle: InputError | None = None

    @property
    def advice(self) -> str:
        if self.obstacle:
            return f"The next box failed: {str(self.obstacle).rstrip('.')}."
        return "The model may be unstable, or else need a higher --max-states."


def settle(
    first: Wider,
    measure: Callable[[Wider], Figures],
    target: float,
    states: Iterable[object] = (),
    use: str = "native",
    most_states: float = math.inf,
) -> Settling:
    """Widen the `first` box until its figures change by a share of `target` at most.

    A small box that seems calm is widened further, to see that it stays so. No box is begun that
    is likely to have over `most_states`.
    """
    result, last, before, changes = Settling(first, first), first, measure(first), list[float]()
    try:
        for found in ever_wider(first.point, states, use):
            figures = measure(found)
            changes.append(step := figures.change_from(before))
            if (result.calm or result.change <= step) and step < max(_ROUNDING, target):
                result = result._replace(calm=True)
            else:
                result = Settling(last, found, step, calm=step <= target)
            size, growth = len(found.mdp.states), len(found.mdp.states) / len(last.mdp.states)
            is_closed = growth == 1 and (last.mdp.states.locate(found.mdp.states) >= 0).all()
            is_sure = result.calm and (is_closed or size > FEW_STATES)
            if is_sure or is_hopeless(changes, found.mdp) or size * growth > most_states:
                break
            last, before = found, figures
    except InputError as error:
        return result._replace(obstacle=error)
    return result


def grown_box(point: Point) -> Box:
    """The first box on which no answer that is asked for changes by `SETTLED` on a wider one."""
    point.require_horizon()
    asked = [to_label(point.start), *map(point.state, point.asked)]
    point = point.in_box(point.within or _first_box(point.model, asked))  # type: ignore[arg-type]
    history: list[float] = []

    def measure(found: Wider) -> Figures:
        stage, places = last_stage(found.mdp), [*map(found.mdp.index, asked)]
        figures = np.array([figure(stage, state) for state in asked])
        relative = np.zeros(len(asked))
        if not stage.has_total[places].all():
            relative = np.where(stage.has_total[places], 0, stage.relative_values[places])
        history.append(figures[0])
        assert found.point.box
        return Figures(
            np.concatenate([figures, relative]),
            np.concatenate([np.abs(figures), np.abs(figures) + np.abs(relative)]),
            np.concatenate([at_stake(stage, found.point.box)[places], np.zeros(len(asked))]),
            [{*stage.optimal_actions(place)} for place in places if stage.horizon],
        )

    with unwarned():
        result = settle(Wider(point, point.open(asked), 1), measure, SETTLED, asked)
    if not result.calm:
        went = ", ".join(number(each, 7) for each in history[-4:])
        if len(history) > 1 and math.isclose(*history[-2:], rel_tol=SETTLED):
            went += ", but it still depends on what happens at the edge"
        raise LimitError(
            f"{point.family.name}: the answer does not settle as the box grows. Up to "
            f"{_trimmed(result.wide)} it went {went}. {result.advice}"
        )
    return _trimmed(result.narrow)


def _trimmed(found: Wider) -> Box:
    """The box, without the parts that hold no state."""
    box, states = found.point.box, found.mdp.states
    assert box
    if states.vectors is None:
        return box
    names = [name for name, _, _ in box.ranges]
    columns = [states.vectors[:, states.variables.index(name)] for name in names]
    return Box(tuple((n, int(x.min()), int(x.max())) for n, x in zip(names, columns, strict=True)))


def _first_box(model: Model, states: Sequence[Label]) -> Box:
    columns = zip(variables_of(model), zip(*map(entries_of, states), strict=False), strict=False)
    ranges = [
        (name, min(xs) - _FIRST_MARGIN, max(xs) + _FIRST_MARGIN)
        for name, xs in columns
        if all(isinstance(x, int) for x in xs)
    ]
    if not ranges:
        raise InputError("--grow needs a variable that is a whole number, and the start has none")
    return Box(tuple(ranges))
