"""Picking the part of the adjacency tree that a page can show."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mdpbuild.offloading.scenario import Scenario, State
from mdpbuild.solvers.stage import Stage
from mdpvalidate.offloading.adjacency import adjacent_states, parent_of
from mdpvalidate.offloading.tree_drawing import draw_tree
from mdpvalidate.reference import Reference

MAX_STATES = 48


@dataclass(frozen=True)
class Neighbourhood:
    """A part of the adjacency tree: each state's parent, and its smallest optimal decision."""

    scenario: Scenario
    horizon: float
    focus: State | None
    parents: Mapping[State, State | None]
    decisions: Mapping[State, int]
    state_count: int

    def html(self) -> str:
        from mdpvalidate.report.pages import render_page

        return render_page("tree.html", tree=draw_tree(self))


def neighbourhood(reference: Reference, stage: Stage, focus: State | None) -> Neighbourhood:
    """The built states nearest to `focus`, or to the root."""
    known = reference.states
    found = [focus or (0,) * reference.parameters.max_deadline]
    for state in found:  # The list grows as it is walked.
        near = [each for each in (parent_of(state), *adjacent_states(state)) if each]
        built = known.find(np.array(near)) >= 0
        new = [each for each, kept in zip(near, built, strict=True) if kept and each not in found]
        found += new[: MAX_STATES - len(found)]
    decisions = stage.policy(known.find(np.array(found))).tolist()
    return Neighbourhood(
        scenario=reference.parameters,
        horizon=stage.horizon,
        focus=focus,
        parents={state: parent_of(state) if parent_of(state) in found else None for state in found},
        decisions=dict(zip(found, decisions, strict=True)),
        state_count=len(known),
    )
