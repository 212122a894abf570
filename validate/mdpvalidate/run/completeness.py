"""Whether a command has answered for all the states that it should have.

A loop that stops one state short writes a table in which every row is right. So at each horizon
that it answers, a command must give either the starts alone, or all judged states. It may leave out
the end states, and the states that cannot be reached by then.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from mdpbuild._support.numerals import Horizon, to_horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.graph import steps_from_start, support
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.mdp.starts import initial_of
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference


def omissions(
    reference: Reference, batches: Iterable[Answers], has_default_box: bool
) -> Iterator[str]:
    """A sentence on the longest horizon at which states are lacking, if there is one.

    With `has_default_box`, the model was truncated to a box that the command was not told of.
    """
    mdp = reference.mdp
    unanswered = {each.horizon: _unanswered(reference, each) for each in batches}
    last = max(*unanswered, to_horizon(reference.problem.model.horizon or 1))
    is_finite_model = mdp.reach is None and not has_default_box
    walk = _states_at_each_step(reference)
    steps_taken = 0
    for horizon in sorted(unanswered, reverse=True):
        if not unanswered[horizon].any():
            continue
        if is_finite_model and (last in (horizon, math.inf) or len(unanswered) == 1):
            # The command gives more than the starts, so it means to give the whole model.
            is_due = steps_from_start(mdp) <= min(last, len(mdp.states) - 1)
        elif last < math.inf:
            # Only the states that can be met with this horizon to go are due. The horizons
            # descend, so one walk forward from the start serves them all.
            elapsed = int(last - horizon)
            is_due = next(islice(walk, elapsed - steps_taken, None))
            steps_taken = elapsed + 1
        else:
            continue
        if len(lacking := np.flatnonzero(unanswered[horizon] & is_due)):
            yield _sentence(reference, lacking, horizon)
            return


def _unanswered(reference: Reference, answers: Answers) -> Array:
    """A mask of the judged states that have no row, though there is something to say of them."""
    mdp = reference.mdp
    given = reference.positions(answers.states)[answers.state]
    wanted = _starts(reference)
    if not np.isin(given, wanted).all():
        wanted = reference.asked_positions
    unanswered = np.zeros(len(mdp.states), bool)
    unanswered[np.setdiff1d(wanted, given)] = True
    if answers.value is None:  # A policy need not name an action where there is only one.
        unanswered &= pair_table(mdp).counts > 1
    return unanswered & ~reference.ends


def _starts(reference: Reference) -> Array:
    """The model's own starts, without the states of a table or a box that were added to them."""
    mdp = reference.mdp
    is_built = isinstance(reference.problem.model, MDP)
    return np.asarray(mdp.starts if is_built else initial_of(mdp).positions)


def _states_at_each_step(reference: Reference) -> Iterator[Array]:
    """Masks of the states in which some policy may be after 0, 1, 2, ... time steps."""
    mdp = reference.mdp
    pairs = mdp.decision.pairs()
    matrices = [pairs.factor.matrix, *(event.matrix for event in mdp.events)]
    moves = [support(matrix).T for matrix in matrices]
    is_possible = np.isin(reference.every, _starts(reference))
    while True:
        yield is_possible
        is_possible = np.repeat(is_possible, np.diff(pairs.start))
        for move in moves:
            is_possible = move @ is_possible > 0


def _sentence(reference: Reference, lacking: Array, horizon: Horizon) -> str:
    nearest = lacking[reference.distances[lacking].argmin()]
    place = f"state {label_text(reference.states[nearest])}"
    if len(lacking) > 1:
        place += f" and {len(lacking) - 1:,} more"
    if not reference.countdown:
        place += f" at horizon {horizon}"
    if str(reference.parameters):
        place += f" ({reference.parameters})"
    return (
        f"The command gave no answer for {place}. Have it write every state, or the start alone. "
        "To check a part of the states, save the table and give it with --candidate."
    )
