"""Mistakes that are known by the look of the values, and not by making them."""

from collections.abc import Callable, Sequence

import numpy as np

from mdpvalidate.diagnosis.evidence import Evidence

CONSTANT = "constant values"


def is_constant(evidence: Sequence[Evidence]) -> bool:
    """Every value is the same, though the right ones are not."""
    batches = [judged for each in evidence for judged in each.values]
    got, expected = batches[0].got[0], batches[0].expected[0]
    varies = any((judged.expected != expected).any() for judged in batches)
    return varies and all((judged.got == got).all() for judged in batches)


def is_single_precision(evidence: Sequence[Evidence]) -> bool:
    """Every value is a float32, and is within 1e-4 of the size of its stage's values."""
    with np.errstate(over="ignore"):
        return all(
            (judged.got.astype(np.float32) == judged.got).all()
            and (np.abs(judged.got - judged.expected) <= 1e-4 * np.abs(judged.expected).max()).all()
            for each in evidence
            for judged in each.values
        )


def is_offset(evidence: Sequence[Evidence]) -> bool:
    """At each point with a wrong value, the errors spread by under 1% of their mean."""
    for each in evidence:
        if each.has_wrong_values:
            errors = np.concatenate([judged.got - judged.expected for judged in each.values])
            if len(errors) < 2 or not np.ptp(errors) < 0.01 * abs(errors.mean()):
                return False
    return True


SIGNATURES: dict[str, Callable[[Sequence[Evidence]], bool]] = {
    "single precision": is_single_precision,
    "values off by a constant": is_offset,
}
"""The first that fits is named, and only if no mistake that was made on purpose does."""
