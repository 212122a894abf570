"""Infinite horizons: discounted, at the average cost, and as a total until an end.

`solving` has the plan. Value iteration is tried on a large model, policy iteration settles the
rest, and the chosen solver's own Bellman step then bounds the error.
"""
