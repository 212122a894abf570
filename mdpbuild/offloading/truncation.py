"""Building a scenario: closed, which loses nothing, or capped, which gives two bounds."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mdpbuild._support.numerals import to_integer
from mdpbuild.builder import build
from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import count
from mdpbuild.matrices.arrays import LARGEST_ENTRY, Array, compact, stack_rows
from mdpbuild.matrices.size import Size
from mdpbuild.mdp import MDP
from mdpbuild.offloading.dynamics import offloading_model
from mdpbuild.offloading.scenario import Scenario, to_state
from mdpbuild.offloading.state_space import box_states, size_bound


def state_rows(scenario: Scenario, states: Iterable[object]) -> Array:
    """Checked states, as rows for the builder."""
    counts = [to_state(scenario, state) for state in states]
    largest = max(map(max, counts), default=0)
    if largest > LARGEST_ENTRY:
        raise LimitError(
            f"a state with {count(largest)} tasks at one deadline makes at least as many states, "
            "which is past any memory limit. Try mdpvalidate lean, which takes a state of any size."
        )
    return compact(np.array(counts, np.int64).reshape(-1, scenario.max_deadline))


def start_rows(
    scenario: Scenario, states: Array, box: int | None, use: str | None, cap: int | None = None
) -> Array:
    """`states` and the box, once it is known that `use` (see `Size.memory`) has room for them."""
    box = to_integer(box or 0, "box", 0)
    size: Size = size_bound(scenario, states, cap, box)
    if use and not size.loose:
        size.require(use)
    return stack_rows([states, box_states(scenario, box)]) if box else states


def build_capped(scenario: Scenario, cap: int, starts: Array) -> tuple[MDP, MDP]:
    """MDPs with at most `cap` tasks whose values bound the true ones from below and from above.

    On overflow the task with the latest deadline is dropped: for free in the first, and at the
    penalty cost in the second. A task can add no less than nothing and no more than that.
    """
    if scenario.local_cost:
        raise InputError("a cap gives no bounds under a local_cost. Solve without the cap.")
    if scenario.exact.penalty_cost <= scenario.exact.offload_cost:
        raise InputError("a cap needs penalty_cost above offload_cost. Solve without the cap.")
    upper = build(offloading_model(scenario, cap), starts)
    return replace(upper, weights={**upper.weights, "dropped": 0}), upper
