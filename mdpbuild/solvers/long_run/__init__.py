"""Infinite horizons: discounted, at the average cost, and as a total until an end.

`solving` has the plan. Value iteration is tried on a large model. Otherwise the graph decides what
it can (`deciding`), and `totals` and `averages` solve the rest one part after another. A part with
cycles goes to `optimum`, which runs policy iteration in as many digits as its bounds need.
"""
