"""`--sample`: the optimality equation at sampled states, and whether that confirms the values.

`sample` has the steps in order. `selection` chooses the states and horizons, `asking` gets the
candidate's answers in the time that is left, and `equation` judges them. `shrinking` then looks for
a smaller counterexample. Without one, `confirming` asks whether the equation pins the values down,
with the help of `residuals`, `growth`, `differences` and `escapes`. `actions` is for a candidate
without values.
"""

from mdpvalidate.run.sampling.sample import check_samples

__all__ = ["check_samples"]
