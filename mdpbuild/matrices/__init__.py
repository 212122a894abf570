"""What an MDP is made of: states, factors and decisions, and their other forms."""
