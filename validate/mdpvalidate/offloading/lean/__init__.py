"""The paper's structured solver. It takes a scenario's numbers and nothing else from mdpbuild."""
