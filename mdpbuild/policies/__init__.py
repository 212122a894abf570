"""Policies of any model: how they are given, and what they earn."""
