"""Infinite horizons: discounted, at the average cost, and as a total until an end.

docs/long-run.md has the mathematics, and says which module does what. Begin with `solving`.

These words are used throughout:

pair
    A state with one of its actions, which is a row of the transition matrix.
leak
    The probability that the process stops after a pair. A discount d is a leak of 1 - d.
gain
    The long-run average cost per time step.
anchor
    The reference state of a recurrent class, whose relative value is 0.
excess
    `cost + P v - v` of a pair, less the gain: how much worse it is than its state's value.
set
    An end component: states among which a run can stay for ever, and go from each to each.
"""
