"""The paper's numerical section, recomputed, with a verdict on each of its claims."""
