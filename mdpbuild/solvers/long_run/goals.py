"""The expected cost of reaching a goal, as a model checker means it.

Minimising ranges over the policies that surely arrive. Maximising is infinite if any may not.
"""

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.process import Layout


def infinite_states(layout: Layout, goal: Array, maximize: bool) -> tuple[Array, Array]:
    """A mask of the states whose value is infinite, and a pair for each that makes it so."""
    every, policy = np.ones(len(layout.state), bool), layout.segments.first
    if not maximize:
        arriving = graphs.surely_arriving(layout, goal)
        return ~np.logical_or.reduceat(arriving, policy), policy
    staying = graphs.avoiding(layout, every, goal)
    can_stay = np.logical_or.reduceat(staying, policy)
    policy = layout.segments.argmin((~staying).astype(int))
    infinite = np.isfinite(graphs.steps_to(graphs.state_graph(layout, every), can_stay))
    return infinite, graphs.heading_for(layout, every, can_stay, policy)
