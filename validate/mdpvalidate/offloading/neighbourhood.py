"""Picking the part of the adjacency tree that a page can show."""

import numpy as np

from mdpbuild.offloading.scenario import State
from mdpvalidate.offloading.adjacency import adjacent_states, parent_of
from mdpvalidate.reference import Truth
from mdpvalidate.report.results import Neighbourhood

MAX_STATES = 48


def neighbourhood(truth: Truth, focus: State | None) -> Neighbourhood:
    """The built states nearest to `focus`, or to the root."""
    reference, known = truth.reference, truth.reference.mdp.states
    found = [focus or (0,) * reference.scenario.max_deadline]
    for state in found:  # The list grows as it is walked.
        near = [each for each in (parent_of(state), *adjacent_states(state)) if each]
        built = known.find(np.array(near)) >= 0
        new = [each for each, kept in zip(near, built, strict=True) if kept and each not in found]
        found += new[: MAX_STATES - len(found)]
    positions = reference.positions(np.array(found)).tolist()
    return Neighbourhood(
        scenario=reference.scenario,
        horizon=truth.horizon,
        focus=focus,
        parents={state: parent_of(state) if parent_of(state) in found else None for state in found},
        decisions={s: truth.optimal_actions(at)[0] for s, at in zip(found, positions, strict=True)},
        state_count=len(known),
    )
