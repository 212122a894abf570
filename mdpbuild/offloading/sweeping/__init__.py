"""Evaluating policies over a grid of scenarios, into a CSV file that can be resumed."""
