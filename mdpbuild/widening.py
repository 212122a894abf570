"""Wider boxes, which show how much a cut has changed the answers.

That is evidence, and no bound.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.boxes import Box
from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.limits import current_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.ends import end_states, ending_at
from mdpbuild.matrices.labels import Label, entries_of, label_text
from mdpbuild.matrices.pair_table import pair_table
from mdpbuild.matrices.restricting import restricted
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.points import Point
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages

SETTLED = 1e-6
"""The relative change under which `--grow` stops."""
MARKED = 0.01
"""The relative change that is worth a warning."""

_SHARES = (1, 0.5, 0.25, 0.05, 0)
_MOST_WIDENINGS = 20  # Each triples the width. A model that jumps may gain few states by that.
FEW_STATES = 2000
"""A box this small may miss what matters altogether, and is quick to widen."""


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
            with unwarned():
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
    for _ in range(_MOST_WIDENINGS):
        try:
            found = wider(point, starts, use, _SHARES[:3])
        except LimitError:
            return
        yield found
        if found.share < 1:
            return
        point = found.point


def unwarned() -> AbstractContextManager[object]:
    """A context without warnings. The box that was asked for gives those that hold."""
    return warnings.catch_warnings(action="ignore")


def last_stage(mdp: MDP) -> Stage:
    assert mdp.horizon is not None
    with unwarned():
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


def warn_of_change(state: Label, narrow: float, wide: float, box: object) -> bool:
    """Warn if a state's answer on the wider `box` is markedly another, and say whether it is."""
    if is_marked := change(narrow, wide) > MARKED:
        warn(
            f"the cut matters: state {label_text(state)} has {number(narrow, 6)}, but "
            f"{number(wide, 6)} on {box}. Widen --within, or use --grow."
        )
    return is_marked


def is_hopeless(changes: Sequence[float], mdp: MDP) -> bool:
    """Whether a large box still moves the answers as markedly as three widenings ago."""
    is_large = len(mdp.states) > current_limits().max_states / 20
    if not is_large or len(changes) < 4:
        return False
    return min(changes[-4:]) > MARKED and changes[-1] > 0.9 * changes[-4]


def at_stake(stage: Stage, box: Box) -> Array:
    """For each state, the part of its total that is collected after it has met the box's edge.

    A cut sends back a process that would drift away for good. Every box then gives the same wrong
    total, so wider boxes alone do not show it. Only an undiscounted total at an infinite horizon
    can go wrong in this way, and all else has nothing at stake.
    """
    mdp, nothing = stage.mdp, np.zeros(len(stage.mdp.states))
    if stage.horizon != math.inf or stage.discount != 1 or not stage.has_total.any():
        return nothing
    totals = np.abs(np.where(stage.has_total, stage.answers, 0))
    edge = _on_the_edge(mdp.states, box) & ~end_states(mdp)
    prizes = np.where(edge & np.isfinite(totals), totals, 0)
    if not prizes.any():
        return nothing
    table = pair_table(mdp)
    followed = ending_at(restricted(mdp, table.action == stage.policy()[table.state]), edge)
    free = dict.fromkeys(mdp.weights, 0)
    return last_stage(replace(followed, weights=free, terminal_values=prizes, goal=None)).answers


def _on_the_edge(states: States, box: Box) -> Array:
    ranges = box.columns(states.variables)
    if states.vectors is not None:
        return np.any([np.isin(states.vectors[:, at], ends) for at, *ends in ranges], axis=0)
    width = len(states.variables)
    rows = map(entries_of, states)
    return np.array([len(x) == width and any(x[at] in ends for at, *ends in ranges) for x in rows])


def warn_of_stake(state: Label, total: float, stake: float, box: object) -> None:
    """Warn if a marked part of a state's total depends on what happens at the edge of `box`."""
    if stake > MARKED * abs(total):
        warn(
            f"the cut may matter: on {box}, {stake / (abs(total) or stake):.0%} of the value of "
            f"state {label_text(state)} comes from runs that the cut sends back. Without it they "
            "may never return."
        )
