"""Wider boxes, which show how much a cut has changed the answers.

That is evidence, and no bound.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from mdpbuild._support.text import number
from mdpbuild.boxes import Box
from mdpbuild.builder.cutting import variables_of
from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.limits import current_limits
from mdpbuild.matrices.labels import Label, entries_of, label_text, to_label
from mdpbuild.mdp import MDP
from mdpbuild.model import Model
from mdpbuild.points import Point
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages

SETTLED = 1e-6
"""The relative change under which `--grow` stops."""
MARKED = 0.01
"""The relative change that is worth a warning."""

_SHARES = (1, 0.5, 0.25, 0.05, 0)
_FIRST_MARGIN = 8
_FEW_STATES = 2000  # A box this small may miss what matters altogether, and is quick to widen.


class Wider(NamedTuple):
    """A point in a wider box, and its MDP. Each end moved by that `share` of the box's width."""

    point: Point
    mdp: MDP
    share: float

    def __str__(self) -> str:
        cut_short = ", which is as wide as the limits allow" if self.share < 1 else ""
        return f"the wider box {self.point.box}{cut_short}"


def wider(
    point: Point,
    states: Iterable[object] = (),
    use: str = "native",
    shares: Sequence[float] = _SHARES,
) -> Wider:
    """Move each end of the box out by its width, or by less where the limits demand it."""
    assert point.box
    starts, refusal = list(states), None
    for box in dict.fromkeys(map(point.box.widened, shares)):
        share = next(each for each in shares if point.box.widened(each) == box)
        try:
            mdp = point.in_box(box).open(starts, use)
            mdp.size.require(use)
            return Wider(point.in_box(box), mdp, share)
        except LimitError as error:
            refusal = error
        except InputError as error:
            raise InputError(f"on the wider box {box}: {error}") from error
    raise LimitError(f"no box wider than {point.box} can be built: {refusal}")


def ever_wider(point: Point, states: Iterable[object] = (), use: str = "native") -> Iterator[Wider]:
    """Wider and wider boxes up to the limits. A step too small to tell anything is not taken."""
    starts = list(states)
    while True:
        try:
            found = wider(point, starts, use, _SHARES[:3])
        except LimitError:
            return
        yield found
        if found.share < 1:
            return
        point = found.point


def last_stage(mdp: MDP) -> Stage:
    assert mdp.horizon is not None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The box that was asked for gives them.
        return next(stages(mdp, [mdp.horizon], "native", early_stop=True))


def figure(stage: Stage, state: Label) -> float:
    """The total of a state or, if it has none, its average."""
    position = stage.mdp.index(state)
    total = stage.total(position)
    return float((stage.average(position) or 0) if total is None else total)


def change(narrow: float, wide: float) -> float:
    """How far apart two answers are, relatively."""
    if narrow == wide:
        return 0
    return (
        abs(narrow - wide) / max(abs(narrow), abs(wide))
        if math.isfinite(narrow - wide)
        else math.inf
    )


def warn_of_change(state: Label, narrow: float, wide: float, box: object) -> None:
    """Warn if a state's answer on the wider `box` is markedly another."""
    if change(narrow, wide) > MARKED:
        warn(
            f"the cut matters: state {label_text(state)} has {number(narrow, 6)}, but "
            f"{number(wide, 6)} on {box}. Widen --within, or use --grow."
        )


def is_hopeless(changes: Sequence[float], mdp: MDP) -> bool:
    """Whether a large box still moves the answers as markedly as three widenings ago."""
    is_large = len(mdp.states) > current_limits().max_states / 20
    return is_large and len(changes) > 3 and changes[-1] > max(0.9 * changes[-4], MARKED)


def grown_box(point: Point) -> Box:
    """The first box on which no answer that is asked for changes by `SETTLED` on a wider one."""
    point.require_horizon()
    asked = [to_label(point.start), *map(point.state, point.asked)]
    point = point.in_box(point.within or _first_box(point.model, asked))  # type: ignore[arg-type]

    def figures(mdp: MDP) -> list[float]:
        stage = last_stage(mdp)
        return [figure(stage, state) for state in asked]

    mdp, settled = point.open(asked), None
    answers, changes = [figures(mdp)], list[float]()
    for found in ever_wider(point, asked):
        is_closed = len(found.mdp.states) == len(mdp.states)
        answers.append(figures(found.mdp))
        changes.append(max(map(change, *answers[-2:])))
        settled = (settled or _trimmed(point, mdp)) if changes[-1] < SETTLED else None
        point, mdp = found.point, found.mdp
        if is_hopeless(changes, mdp) or (settled and (is_closed or len(mdp.states) > _FEW_STATES)):
            break
    if settled is None:
        went = ", ".join(number(each[0], 7) for each in answers[-4:])
        raise LimitError(
            f"{point.family.name}: the answer does not settle as the box grows. Up to "
            f"{_trimmed(point, mdp)} it went {went}. The model may be unstable, or else need a "
            "higher --max-states."
        )
    return settled


def _trimmed(point: Point, mdp: MDP) -> Box:
    """The point's box, without the parts that hold no state."""
    assert point.box
    if (vectors := mdp.states.vectors) is None:
        return point.box
    names = [name for name, _, _ in point.box.ranges]
    columns = [vectors[:, mdp.states.variables.index(name)] for name in names]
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
