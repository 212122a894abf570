"""Picking the part of the adjacency tree that a page can show."""

import numpy as np

from mdpbuild.offloading.scenario import State
from mdpbuild.solvers.stage import Stage
from mdpvalidate.offloading.adjacency import adjacent_states, parent_of
from mdpvalidate.offloading.tree_drawing import Neighbourhood
from mdpvalidate.reference.built import Reference

MAX_STATES = 48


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
