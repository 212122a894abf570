"""Evaluating policies over a grid of parameters, into a CSV file that can be resumed."""
