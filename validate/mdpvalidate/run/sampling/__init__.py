"""`--sample`: the optimality equation at sampled states, and whether that confirms the values."""

from mdpvalidate.run.sampling.sample import examine_samples

__all__ = ["examine_samples"]
