"""Answers for a model with infinitely many states, from boxes on which they have converged."""
