"""Figure 6: the cost F(s, L) of each decision (Eq. 23), along a chain of adjacent states."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mdpbuild import build, load_scenario
from mdpbuild._support.plotting import line_style, panels
from mdpbuild.matrices.labels import label_text
from mdpbuild.solvers.stream import stages
from mdpvalidate.offloading.paper.verdicts import Section, Verdict, for_all, judge

PRESETS = ("fig6a", "fig6b", "fig6c")
STATES = ((0, 0, 0, 0, 1), (0, 0, 0, 0, 2), (0, 0, 1, 0, 2), (0, 1, 1, 0, 2))

_TOLERANCE = 1e-9

Curves = Mapping[str, Sequence[Sequence[float]]]
"""For each preset and each of `STATES`, the cost of offloading 0, 1, 2, ... tasks."""


class Choice(NamedTuple):
    """One decision in one state, and its cost."""

    scenario: str
    state: str
    offloaded: int
    cost: float
    optimal: bool


def figure6() -> Section:
    curves = {preset: decision_costs(preset) for preset in PRESETS}
    return Section(
        name="fig6",
        title="Figure 6: the cost of each decision in adjacent states",
        caption=" ".join(f"{preset}: {load_scenario(preset)}." for preset in PRESETS),
        rows=[
            Choice(preset, label_text(state), offloaded, cost, offloaded == _best(costs))
            for preset in curves
            for state, costs in zip(STATES, curves[preset], strict=True)
            for offloaded, cost in enumerate(costs)
        ],
        figure=_draw(curves),
        verdicts=[stated_decisions(curves), neighbours_differ_by_one(curves), convex(curves)],
    )


def decision_costs(preset: str) -> list[list[float]]:
    scenario = load_scenario(preset)
    mdp = build(scenario.model(), STATES)
    (stage,) = stages(mdp, [scenario.horizon], "native")
    return [stage.choices(np.array([mdp.index(state)])).costs.tolist() for state in STATES]


def stated_decisions(curves: Curves) -> Verdict:
    decisions = {preset: [_best(costs) for costs in curves[preset]] for preset in curves}
    found = [f"{preset} gives {', '.join(map(str, each))}" for preset, each in decisions.items()]
    return Verdict(
        name="fig6-decisions",
        claim="In fig6a the four states offload 0, 0, 1 and 2 tasks.",
        status=judge(decisions["fig6a"] == [0, 0, 1, 2]),
        found=f"{'; '.join(found)}.",
    )


def neighbours_differ_by_one(curves: Curves) -> Verdict:
    pairs = [
        (preset, state, _best(fewer), _best(more))
        for preset in curves
        for state, (fewer, more) in zip(STATES[1:], pairwise(curves[preset]), strict=True)
    ]
    return for_all(
        "fig6-adjacent",
        "The decisions of adjacent states differ by 1, unless both are 0.",
        len(pairs),
        "pairs of states",
        [
            f"in {preset}, {label_text(state)} has L* = {more}, and {fewer} with a task less"
            for preset, state, fewer, more in pairs
            if fewer != max(more - 1, 0)
        ],
    )


def convex(curves: Curves) -> Verdict:
    every = {
        f"{label_text(state)} in {preset}": costs
        for preset in curves
        for state, costs in zip(STATES, curves[preset], strict=True)
        if len(costs) > 2
    }
    return for_all(
        "fig6-convex",
        "F(s, L) is convex in L.",
        len(every),
        "curves of three or more points",
        [name for name, costs in every.items() if min(np.diff(costs, 2)) < -_TOLERANCE * costs[0]],
    )


def _best(costs: Sequence[float]) -> int:
    return int(np.argmin(costs))


def _draw(curves: Curves) -> Any:
    figure, every = panels(1, len(curves), (10, 4))
    for axes, preset in zip(every, curves, strict=True):
        for index, (state, costs) in enumerate(zip(STATES, curves[preset], strict=True)):
            axes.plot(costs, label=f"s = {label_text(state)}", **line_style(index))
        best = [_best(costs) for costs in curves[preset]], [min(each) for each in curves[preset]]
        axes.scatter(*best, marker="*", s=170, color="black", zorder=3, label="optimal")
        axes.set(title=preset, xlabel="tasks offloaded, $L$", ylabel="expected cost, $F(s, L)$")
        axes.set_xticks(range(sum(STATES[-1]) + 1))
        axes.ticklabel_format(axis="y", useOffset=False)
    figure.legend(*every[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure
