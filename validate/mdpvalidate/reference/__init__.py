"""What a candidate is held to: the model, built and solved by our own code.

`built` has the `Reference` for a model that can be enumerated, and `converged` the one for a model
with infinitely many states. The rest serve `--sample`: `walks` finds states, `one_stage` builds
their transitions alone, and `solvable` looks for a small truncation that can confirm the answers.
"""
