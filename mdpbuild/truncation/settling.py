"""Widening a box until its answers no longer move. Every command judges a cut by this."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.errors import InputError, LimitError, unwarned
from mdpbuild.limits import current_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.truncation.boxes import InBox, out_of_reach, wider

SETTLED = 1e-6
"""The relative change under which `--grow` stops."""
MARKED = 0.01
"""The relative change beyond which a box is unsettled, and worth a warning."""

_SHARES, _TELLING = (1, 0.5, 0.25, 0.05, 0), 3  # Only the first few tell enough to go on from.
_MOST_WIDENINGS = 20  # Each triples the width. A model that jumps may gain few states by that.
_FEW_STATES = 2000  # A box this small may miss what matters altogether, and is quick to widen.
_ROUNDING = 1e-7  # A change this small that no longer shrinks is the solver's, and not the cut's.


class Readings(NamedTuple):
    """What one box answers: `values`, with NaN for any that it lacks, and the `sizes` of each.

    `after_boundary` are the parts of the values that the edge decides. `names` say what the first
    values are of. `actions` has the optimal actions of some states, of which one must stay optimal
    on the next box.
    """

    values: Array
    sizes: Array
    after_boundary: Array | float = 0
    names: Sequence[str] = ()
    actions: Sequence[set[Label]] = ()

    def shares(self, before: "Readings") -> tuple[Array, Array]:
        """The change of each value, and the part that the edge decides, as shares of its size."""
        with np.errstate(invalid="ignore", divide="ignore"):
            apart = np.where(before.values == self.values, 0, np.abs(self.values - before.values))
            parts = np.array([apart, np.broadcast_to(self.after_boundary, len(apart))], float)
            shares = np.nan_to_num(
                parts / np.fmax(self.sizes, before.sizes), nan=np.inf, posinf=np.inf
            )
        moved, sent_back = np.where(parts > 0, shares, 0)
        return moved, sent_back

    def change_from(self, before: "Readings") -> float:
        if any(not old & new for old, new in zip(before.actions, self.actions, strict=True)):
            return 1.0
        return float(np.max(self.shares(before), initial=0))


Measure = Callable[[InBox], Readings]


@dataclass(frozen=True)
class Settling:
    """The two boxes that tell most, what they answer, and the `change` from one to the other.

    It `is_settled` if that met the target, `is_doubtful` if it is still small, and else unsettled.
    An `obstacle` may say why no wider box was solved. If there is none at all, both are the first.
    """

    narrow: InBox
    wide: InBox
    before: Readings
    after: Readings
    change: float = math.inf
    is_settled: bool = False
    is_exact: bool = False
    """Whether the horizon is too short for a run from the first box to pass the wide one's edge."""
    obstacle: InputError | None = None
    history: tuple[Readings, ...] = ()
    """What each box answered, from the first on."""

    @property
    def is_doubtful(self) -> bool:
        return not self.is_settled and self.change <= MARKED

    @property
    def was_widened(self) -> bool:
        return self.wide is not self.narrow

    def warnings(self) -> Iterator[str]:
        """A sentence for each named value that the cut has changed markedly, or may have."""
        if not self.was_widened:
            yield f"nothing shows what the cut has changed: {self.obstacle}"
            return
        first = self.history[0]
        figures = (first.values, self.after.values, *self.after.shares(first))
        for name, narrow, wide, moved, sent_back in zip(self.after.names, *figures, strict=False):
            if moved > MARKED:
                yield (
                    f"the cut matters: {name} has {number(narrow, 6)}, but {number(wide, 6)} on "
                    f"{self.wide}. Widen --within, or use --grow."
                )
            elif sent_back > MARKED:
                whose = "its value" if name == "it" else f"the value of {name}"
                yield (
                    f"the cut may matter: on {self.wide}, {min(sent_back, 1):.0%} of {whose} comes "
                    "from runs that the cut sends back. Without it they may never return."
                )

    def why_unsettled(self, suspect: str = "model") -> str:
        """What goes after "the answer", or after whatever else was measured."""
        went = ", ".join(number(each.values[0], 7) for each in self.history[-4:])
        if self.was_widened and self.after.shares(self.before)[1].max(initial=0) >= self.change:
            went += ", but it still depends on what happens at the edge"
        elif self.change < 1:
            went += f", and values were still in doubt by {self.change:.0e} of their size"
        advice = f"The {suspect} may be unstable, or else need a higher --max-states."
        if self.obstacle and not isinstance(self.obstacle, _NoRoom):
            advice = f"The next box failed: {str(self.obstacle).rstrip('.')}."
        return f"does not settle as the box grows. Up to {self.wide.box} it went {went}. {advice}"


class _NoRoom(LimitError):
    """No wider box can be built within the limits."""


def settle(
    first: InBox,
    measure: Measure,
    target: float,
    starts: Iterable[object] = (),
    use: str = "native",
    *,
    once: bool = False,
    most_states: float = math.inf,
    may_end_at_horizon: bool = False,
    few_states: int = _FEW_STATES,
) -> Settling:
    """Widen the `first` box until its readings change by a share of `target` at most, or `once`.

    A box of `few_states` that seems settled is widened further, to see that it stays so. No box is
    begun that is likely to have over `most_states`. With `may_end_at_horizon`, a box that holds all
    that a finite horizon reaches is taken as soon as it is no larger than the next one would be.
    """
    with unwarned():
        last, before, starts, changes = first, measure(first), list(starts), list[float]()
        result, history = Settling(first, first, before, before), [before]
        try:
            for _ in range(1 if once else _MOST_WIDENINGS):
                room = max(len(last.mdp.states) * 3 ** len(last.box.ranges), _FEW_STATES / 4)
                if may_end_at_horizon and (whole := out_of_reach(first, starts, use, room)):
                    result = Settling(
                        first, whole, history[0], measure(whole), 0, True, is_exact=True
                    )
                    break
                after = measure(found := _next_box(last, starts, use, once))
                changes.append(step := after.change_from(before))
                history.append(after)
                if (result.is_settled or result.change <= step) and step < max(_ROUNDING, target):
                    result = replace(result, is_settled=True)
                else:
                    result = Settling(last, found, before, after, step, step <= target)
                if _is_over(result, last, found, changes, few_states, most_states):
                    break
                last, before = found, after
        except InputError as error:
            result = replace(result, obstacle=error)
    return replace(result, history=tuple(history))


def _next_box(last: InBox, starts: list[object], use: str, once: bool) -> InBox:
    try:
        return wider(last.job, starts, use, _SHARES if once else _SHARES[:_TELLING])
    except LimitError as error:
        raise _NoRoom(str(error)) from None


def _is_over(
    result: Settling,
    last: InBox,
    found: InBox,
    changes: Sequence[float],
    few_states: int,
    most_states: float,
) -> bool:
    """Whether a still wider box would tell nothing, or be too large."""
    size, growth = len(found.mdp.states), len(found.mdp.states) / len(last.mdp.states)
    is_closed = growth == 1 and (last.mdp.states.locate(found.mdp.states) >= 0).all()
    is_sure = result.is_settled and (is_closed or size > few_states)
    is_large = size > current_limits().max_states / 20 and len(changes) >= 4
    is_hopeless = is_large and min(changes[-4:]) > MARKED and changes[-1] > 0.9 * changes[-4]
    return bool(is_sure or is_hopeless or found.share < 1 or size * growth > most_states)
