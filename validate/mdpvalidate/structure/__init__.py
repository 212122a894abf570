"""Claims about the shape of a solution: thresholds, monotone policies, convex values."""
