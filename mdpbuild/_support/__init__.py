"""Plumbing that knows nothing of MDPs: files, numerals, text, progress and users' code."""
