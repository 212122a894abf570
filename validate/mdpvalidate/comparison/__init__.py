"""Whether two sources are the same MDP: their states are matched, then their actions."""
