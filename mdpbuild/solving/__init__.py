"""The optimal solution of a problem, as `solve` gives it."""
