"""Which states a candidate's policy keeps coming back to.

At the average cost, a poor action costs nothing if and only if its state is transient. That is a
property of the policy's graph, so no probability is too small to count.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.graph import recurrent_states
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.mdp.restricting import restricted
from mdpbuild.solvers.long_run.graphs import end_components
from mdpbuild.solvers.long_run.process import process_of


class Recurrence(NamedTuple):
    """Two masks of states. Where a policy is given only in part, a state may be in neither.

    A state is `recurrent` if it is so when optimal actions fill the gaps in the policy, and
    `transient` if it is so whatever fills them.
    """

    recurrent: Array
    transient: Array


def recurrence_of(mdp: MDP, taken: Array, optimal: Array) -> Recurrence:
    """For the policy that takes the pairs `taken`, at random where a state has several of them.

    `optimal` is a mask of the optimal pairs.
    """
    table = pair_table(mdp)
    is_taken = np.zeros(len(table.action), bool)
    is_taken[taken] = True
    is_gap = ~np.isin(table.state, table.state[taken])
    recurrent = recurrent_states(restricted(mdp, is_taken | (is_gap & optimal)))
    if not is_gap.any():
        return Recurrence(recurrent, ~recurrent)

    # Some way to fill the gaps makes a state recurrent only if it lies in an end component.
    layout = process_of(restricted(mdp, is_taken | is_gap), Fraction(1))[0].layout
    _, component = end_components(layout, np.ones(len(layout.state), bool))
    return Recurrence(recurrent, component[: len(mdp.states)] < 0)
