"""Questions that put a price on something: constraints, and the indices of an arm.

Constraints: `prices` finds the Lagrange multipliers by column generation, with the linear program
in `master`, and `mixing` turns the best mix of policies into one randomised policy. For
totals until an end, `ending` solves the priced model.

Whittle indices: `whittle` finds the charges at which states change action, by `raising` the charge
through all of them or by `bracketing` a few. `confirming` tests each result independently.
"""
