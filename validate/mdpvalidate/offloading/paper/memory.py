"""Figure 7: the entries that a memoised recursion stores, with and without lean states.

An entry is a pair of a state and a number of slots to go, from T down to 1. The paper gives no
start state, so two are counted.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mdpbuild import Model, load_scenario
from mdpbuild._support.plotting import line_style, panels
from mdpbuild.matrices.arrays import Array, distinct_rows, spans
from mdpvalidate.offloading.lean import maps
from mdpvalidate.offloading.paper.verdicts import Section, Verdict, judge

HORIZON = 15
STARTS = (0, 100)
CLAIMED_PERCENT = {3: 95, 4: 97, 5: 98}


class Entries(NamedTuple):
    """How many entries the plain and the lean solver store for one case."""

    start_tasks_per_deadline: int
    max_deadline: int
    horizon: int
    plain: int
    lean: int
    saving: float


def figure7() -> Section:
    rows = [row for start in STARTS for size in CLAIMED_PERCENT for row in entries(size, start)]
    return Section(
        name="fig7",
        title="Figure 7: memory saved by lean states",
        caption="Distinct pairs of a state and a horizon that solving from one start stores. "
        "While T < N, lean states keep all tasks that outlast the horizon, so there are more.",
        rows=rows,
        figure=_draw(rows),
        verdicts=[stated_savings(rows), savings_grow(rows)],
    )


def entries(size: int, start: int) -> Iterator[Entries]:
    """The counts for each horizon, from a start with `start` tasks at each of `size` deadlines."""
    model = load_scenario("fig4", N=size).model()
    first = states = np.full((1, size), start)
    plain = 0
    for horizon in range(1, HORIZON + 1):
        plain += len(states)
        lean = _lean_entries(model, first, horizon)
        yield Entries(start, size, horizon, plain, lean, 1 - lean / plain)
        states = _successors(model, states)


def _lean_entries(model: Model, states: Array, horizon: int) -> int:
    """The same recursion, which now goes on from the lean state of each state that it meets."""
    stored = 0
    for left in range(horizon, 0, -1):
        states = _distinct([maps.lean(states, left)])
        stored += len(states)
        states = _successors(model, states)
    return stored


def _successors(model: Model, states: Array) -> Array:
    """Every state that some decision can lead to in one slot."""
    choices = states.sum(axis=1) + 1
    offloaded = spans(np.zeros_like(choices), choices)
    states = _distinct([maps.without(states.repeat(choices, axis=0), offloaded)])
    for event in model.events:
        states = _distinct([outcome.states for outcome in event(states)])
    return states


def _distinct(parts: list[Array]) -> Array:
    return distinct_rows(np.vstack(parts, dtype=np.int16))[0]


def stated_savings(rows: Sequence[Entries]) -> Verdict:
    final = _final(rows)
    claimed = list(CLAIMED_PERCENT.values())
    found = [
        f"{_start_text(start).capitalize()}: "
        + ", ".join(f"{row.saving:.1%} ({row.lean:,} of {row.plain:,} kept)" for row in sizes)
        for start, sizes in final.items()
    ]
    return Verdict(
        name="fig7-savings",
        claim=f"At T = {HORIZON}, lean states save 95%, 97% and 98% of the entries at N = 3, 4, 5.",
        status=judge(
            *([round(100 * r.saving) for r in each] == claimed for each in final.values())
        ),
        found=f"{'. '.join(found)}.",
        reading="The paper gives no start state, and the saving approaches 100% as the start "
        "grows. We count from an empty queue and from a long one, and compare whole percentages. "
        "That some start matches does not show that the authors used it.",
    )


def savings_grow(rows: Sequence[Entries]) -> Verdict:
    grows = {
        start: all(small.saving < large.saving for small, large in pairwise(sizes))
        for start, sizes in _final(rows).items()
    }
    found = [f"{'does' if does else 'does not'} {_start_text(s)}" for s, does in grows.items()]
    return Verdict(
        name="fig7-growth",
        claim="The saving grows with N.",
        status=judge(*grows.values()),
        found=f"At T = {HORIZON} it {', and it '.join(found)}.",
    )


def _final(rows: Sequence[Entries]) -> dict[int, list[Entries]]:
    """The rows at the last horizon, by their start."""
    final: dict[int, list[Entries]] = {}
    for row in rows:
        if row.horizon == HORIZON:
            final.setdefault(row.start_tasks_per_deadline, []).append(row)
    return final


def _start_text(start: int) -> str:
    return f"from {start} tasks per deadline" if start else "from an empty queue"


def _draw(rows: Sequence[Entries]) -> Any:
    figure, every = panels(len(STARTS), len(CLAIMED_PERCENT), (10, 6))
    finals = [row for row in rows if row.horizon == HORIZON]
    for axes, final in zip(every, finals, strict=True):
        line = [row for row in rows if row[:2] == final[:2]]
        horizons = [row.horizon for row in line]
        axes.plot(horizons, [r.plain for r in line], label="all states (Eq. 11)", **line_style(0))
        axes.plot(horizons, [r.lean for r in line], label="lean states (Eq. 21)", **line_style(1))
        start = _start_text(final.start_tasks_per_deadline)
        axes.set_title(f"N = {final.max_deadline}, {start}", fontsize="medium")
        axes.set(xlabel="horizon, $T$ (slots)", ylabel="stored entries", xticks=[1, 5, 10, 15])
    figure.legend(handles=every[0].lines, loc="outside lower center", ncols=2)
    return figure
