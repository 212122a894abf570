"""Which axis of an array `P` holds the action."""

from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild.errors import InputError
from mdpbuild.formats.listing import require_room
from mdpbuild.formats.options import LAYOUTS, OptionMismatch
from mdpbuild.matrices.factors import row_sums
from mdpbuild.mdp.toolbox_input import toolbox_pairs

Pairs = dict[str, Any]
"""What `toolbox_pairs` gives."""

_INDEXED = {"ASS": "[a, s, s']", "SAS": "[s, a, s']", "SSA": "[s, s', a]"}
_ROUNDED_SUM = 2e-3  # How far a row of rounded probabilities may miss 1.


def shape_of(transitions: Any) -> tuple[int, int]:
    """The numbers of actions and of states, or zeros if `transitions` are not matrices."""
    matrices = _by_action(transitions, "ASS")
    if not isinstance(matrices, list | np.ndarray) or not len(matrices):
        return 0, 0
    return len(matrices), matrices[0].shape[1] if np.ndim(matrices[0]) == 2 else 0


def read_pairs(transitions: Any, rewards: Any, feasible: Any, layout: str | None) -> Pairs:
    """The one model that the arrays can be.

    With as many actions as states, the shape does not show the layout. Then those layouts count
    in which every row sums to 1, and they must all give the same model.
    """
    actions, states = shape_of(transitions)
    require_room(pairs=actions * states)
    if layout and _has_three_axes(transitions) and layout not in _layouts_of(transitions):
        raise OptionMismatch(
            f"P has the shape {transitions.shape}, which does not fit --layout {layout}"
        )
    if layout or all(len(_layouts_of(each)) < 2 for each in (transitions, rewards)):
        return _pairs(transitions, rewards, feasible, layout or "ASS")

    readings: dict[str, Pairs] = {}
    refusals = []
    for each in LAYOUTS:
        try:
            readings[each] = _pairs(transitions, rewards, feasible, each)
        except InputError as error:
            refusals.append(error)
    if not readings:
        raise refusals[0]
    valid = [each for each, pairs in readings.items() if not _count_bad_rows(pairs)]
    if not valid:  # The error will then name a bad row of the likeliest layout.
        return min(readings.values(), key=_count_bad_rows)
    if not all(_are_equal(readings[each], readings[valid[0]]) for each in valid):
        name = "P" if _has_three_axes(transitions) else "R"
        choices = " or ".join(f"--layout {each} for {name}{_INDEXED[each]}" for each in valid)
        raise InputError(
            f"it has as many actions as states, so the shape of {name} does not show which axis "
            f"holds the action, and the readings differ. Give {choices}."
        )
    return readings[valid[0]]


def _pairs(transitions: Any, rewards: Any, feasible: Any, layout: str) -> Pairs:
    if _has_three_axes(rewards):
        rewards = _by_action(rewards, layout)
    return toolbox_pairs(_by_action(transitions, layout), rewards, feasible)


def _has_three_axes(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 3


def _layouts_of(value: Any) -> list[str]:
    """The layouts in which the other two axes, those of the states, are equally long."""
    if not _has_three_axes(value):
        return []
    return [name for name, axis in LAYOUTS.items() if len({*np.delete(value.shape, axis)}) == 1]


def _by_action(value: Any, layout: str) -> Any:
    """One matrix for each action. `layout` decides only where the shape allows several."""
    if not isinstance(value, np.ndarray) and not sparse.issparse(value):
        return value
    if value.ndim != 3:
        return [value] if value.ndim == 2 else None
    fitting = _layouts_of(value)
    return np.moveaxis(value, LAYOUTS[fitting[0] if len(fitting) == 1 else layout], 0)


def _count_bad_rows(pairs: Pairs) -> int:
    sums = row_sums(pairs["probabilities"], pairs["indptr"])
    is_good = np.abs(sums - 1) <= _ROUNDED_SUM  # NaN is not.
    return int(np.count_nonzero(~is_good))


def _are_equal(first: Pairs, second: Pairs) -> bool:
    keys = ("pair_state", "pair_action", "indptr", "successors", "probabilities", "amounts")
    return all(np.array_equal(first[key], second[key], equal_nan=True) for key in keys)
