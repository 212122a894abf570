"""Wider boxes, which show how much a cut has changed the answers."""
