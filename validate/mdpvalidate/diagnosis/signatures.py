"""Mistakes that are known by the look of the values, and not by making them."""

import math
from collections.abc import Sequence

import numpy as np

from mdpvalidate.checks.evidence import Diagnosis, Evidence

CONSTANT = "constant values"
UNCONVERGED = "stopped before convergence"
OFFSET = "values off by a constant"
SINGLE_PRECISION = "single precision"


def is_constant(evidence: Sequence[Evidence]) -> bool:
    """Every value is the same, though the right ones are not."""
    batches = [judged for each in evidence for judged in each.values if not judged.is_average]
    if not batches:
        return False
    got = batches[0].got[0]
    expected = batches[0].expected[0]
    varies = any((judged.expected != expected).any() for judged in batches)
    return varies and all((judged.got == got).all() for judged in batches)


def is_single_precision(evidence: Sequence[Evidence]) -> bool:
    """Every value is a float32, and is within 1e-4 of the size of its stage's values."""
    with np.errstate(over="ignore"):
        return all(
            (judged.got.astype(np.float32) == judged.got).all()
            and (
                np.abs(judged.aligned(judged.expected) - judged.expected)
                <= 1e-4 * np.abs(judged.expected).max()
            ).all()
            for each in evidence
            for judged in each.values
        )


def is_offset(evidence: Sequence[Evidence]) -> bool:
    """In each parameter setting with a wrong value, the errors spread by under 1% of their mean."""
    for each in evidence:
        if each.has_wrong_values:
            totals = [judged for judged in each.values if not judged.is_average]
            errors = np.concatenate([[], *(j.aligned(j.expected) - j.expected for j in totals)])
            if len(errors) < 2 or not np.ptp(errors) < 0.01 * abs(errors.mean()):
                return False
    return True


def is_unconverged(evidence: Sequence[Evidence]) -> bool:
    """At an infinite horizon, the errors are under 1% and are not confined to a few states."""
    for judged in (judged for each in evidence for judged in each.values if judged.wrong.any()):
        errors = np.abs(judged.aligned(judged.expected) - judged.expected)
        is_small = errors.max() < 0.01 * np.abs(judged.expected).max()
        is_off = judged.wrong | (errors > 1e-3 * errors.max())
        is_spread = 3 * is_off.sum() >= max(np.count_nonzero(judged.expected), 6)
        if (
            judged.answers.horizon < math.inf
            or not is_small
            or not (is_spread or judged.is_average)
        ):
            return False
    return True


def by_signature(evidence: Sequence[Evidence], count: int) -> Diagnosis | None:
    """What the `count` values look like. It is asked only if no mistake gives them."""
    names = [OFFSET] if is_offset(evidence) else []
    if not is_unconverged(evidence):
        return Diagnosis.of(names, count) if names else None
    note = f'"{UNCONVERGED}" fits: the errors are under 1%, and spread over the states.'
    note += " A small fault of the model looks the same."
    if names:
        note += f' They are all but equal, so "{names[0]}" fits too.'
    return Diagnosis([UNCONVERGED, *names], note)
