"""Proofs of structure by induction on the horizon, for all states and parameters."""
