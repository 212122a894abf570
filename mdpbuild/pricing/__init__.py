"""Questions that put a price on something: constraints, and the indices of an arm."""
