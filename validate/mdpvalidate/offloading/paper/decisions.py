"""Figures 4 and 5: the optimal decision of each state in a box."""

import itertools
from collections import namedtuple
from collections.abc import Mapping, Sequence
from typing import Any

from mdpbuild import build, load_scenario, solve
from mdpbuild._support.plotting import panels
from mdpbuild.matrices.labels import label_text
from mdpbuild.offloading.scenario import State
from mdpvalidate.offloading.paper.verdicts import Section, Verdict, for_all, judge

Decisions = Mapping[State, int]
"""L* for each state of a box."""

BOX = 4

_OFFLOADING = {"marker": "o", "color": "#D55E00", "s": 30, "label": "offloads $L^*$ tasks"}
_STAYING = {"marker": "*", "color": "black", "s": 130, "label": "offloads nothing"}


def figure4() -> Section:
    decisions = optimal_decisions("fig4")
    return Section(
        name="fig4",
        title="Figure 4: optimal decisions at N = 3",
        caption=f"{load_scenario('fig4')}. The number beside a state is its optimal decision L*.",
        rows=_rows(decisions),
        figure=_draw(decisions, across=1, up=2),
        verdicts=[
            few_states_stay(decisions),
            one_more_per_task(decisions),
            walk_counts_tasks("fig4-walk", decisions, (1, 2, 3)),
        ],
    )


def figure5() -> Section:
    decisions = optimal_decisions("fig5")
    return Section(
        name="fig5",
        title="Figure 5: optimal decisions at N = 5",
        caption=f"{load_scenario('fig5')}. The states drawn have n1 = n2 = 0.",
        rows=_rows(decisions),
        figure=_draw(decisions, across=4, up=5),
        verdicts=[
            urgent_states_offload(decisions),
            walk_counts_tasks(
                "fig5-walk-as-written",
                {state: tasks for state, tasks in decisions.items() if not any(state[:2])},
                (4, 5, 3),
                reading="The text takes Figure 4's rule and puts n4 for n1 and n5 for n2.",
            ),
            walk_counts_tasks(
                "fig5-walk",
                decisions,
                (1, 2, 3, 4, 5),
                reading="This is the order of Theorem 2, which the figure is meant to show.",
            ),
        ],
    )


def optimal_decisions(preset: str) -> Decisions:
    """The smallest optimal L of each state in the box, with those of fewest tasks first."""
    scenario = load_scenario(preset)
    box = sorted(itertools.product(range(BOX + 1), repeat=scenario.N), key=sum)
    mdp = build(scenario.model(), box)
    policy: list[Any] = solve(mdp, solver="native").policy()
    return {state: policy[mdp.index(state)] for state in box}


def few_states_stay(decisions: Decisions) -> Verdict:
    staying = [state for state, tasks in decisions.items() if tasks == 0]
    listed = ", ".join(map(label_text, staying))
    return Verdict(
        name="fig4-non-offloading",
        claim="Only (0,0,0), (0,1,0) and (0,0,1) offload nothing.",
        status=judge(set(staying) == {(0, 0, 0), (0, 1, 0), (0, 0, 1)}),
        found=f"Of {len(decisions):,} states, these offload nothing: {listed}.",
    )


def one_more_per_task(decisions: Decisions) -> Verdict:
    claimed = {s: decisions[(*s[:2], 2)] + s[2] - 2 for s in decisions if s[2] > 2}
    claimed = {(0, 0, 2): 1, **claimed}
    return for_all(
        "fig4-growth",
        "L*(0,0,2) = 1, and from n3 = 2 on each further task in n3 adds 1 to L*.",
        len(claimed),
        "states",
        [_mismatch(s, decisions, tasks) for s, tasks in claimed.items() if decisions[s] != tasks],
    )


def urgent_states_offload(decisions: Decisions) -> Verdict:
    urgent = [state for state in decisions if any(state[:2])]
    return for_all(
        "fig5-urgent",
        "Every state with n1 > 0 or n2 > 0 offloads.",
        len(urgent),
        "such states",
        [f"{label_text(state)} has L* = 0" for state in urgent if decisions[state] == 0],
    )


def walk_counts_tasks(
    name: str, decisions: Decisions, order: Sequence[int], reading: str | None = None
) -> Verdict:
    """A walk empties the deadlines in `order`, a task at a time, until a state has L* = 0."""

    def steps(state: State) -> int:
        left = list(state)
        for deadline in order:
            while left[deadline - 1] and decisions[tuple(left)]:
                left[deadline - 1] -= 1
        return sum(state) - sum(left)

    names = ", ".join(f"n{deadline}" for deadline in order)
    return for_all(
        name,
        f"L* is the number of steps to a state that offloads nothing, lowering {names} in turn.",
        len(decisions),
        "states",
        [_mismatch(s, decisions, steps(s)) for s in decisions if decisions[s] != steps(s)],
        reading,
    )


def _mismatch(state: State, decisions: Decisions, claimed: int) -> str:
    return f"{label_text(state)} has L* = {decisions[state]}, and the rule gives {claimed}"


def _rows(decisions: Decisions) -> list[Any]:
    names = [f"n{column + 1}" for column in range(len(next(iter(decisions))))]
    row = namedtuple("row", [*names, "action"])  # type: ignore[misc]
    return [row._make([*state, decisions[state]]) for state in sorted(decisions)]


def _draw(decisions: Decisions, across: int, up: int) -> Any:
    """Slices at n3 = 0, 1 and 2, along the deadlines `across` and `up`."""
    figure, every = panels(1, 3, (10, 3.8))
    for n3, axes in enumerate(every):
        shown = {
            (state[across - 1], state[up - 1]): tasks
            for state, tasks in decisions.items()
            if state[2] == n3 and sum(state) == n3 + state[across - 1] + state[up - 1]
        }
        for offloads, style in [(True, _OFFLOADING), (False, _STAYING)]:
            places = [place for place, tasks in shown.items() if bool(tasks) == offloads]
            axes.scatter([x for x, _ in places], [y for _, y in places], **style)
        for place, tasks in shown.items():
            axes.annotate(str(tasks), place, xytext=(5, 5), textcoords="offset points")
        ticks = range(BOX + 1)
        span = (-0.4, BOX + 0.6)
        axes.set(title=f"$n_3 = {n3}$", xticks=ticks, yticks=ticks, xlim=span, ylim=span)
        axes.set_xlabel(f"$n_{across}$: tasks with deadline {across}")
        axes.set_ylabel(f"$n_{up}$: tasks with deadline {up}")
    figure.legend(handles=every[0].collections, loc="outside lower center", ncols=2)
    return figure
