"""The stabilised biconjugate gradient method (van der Vorst, 1992).

scipy's takes its inner products from BLAS, whose threads make it several times slower whenever
another process is using a core.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array


def norm(vector: Array) -> float:
    return math.sqrt(_inner(vector, vector))


def _inner(one: Array, other: Array) -> Any:
    return np.einsum("i,i", one, other)


def bicgstab(
    matrix: Any, right: Array, near_inverse: Callable[[Array], Array], tolerance: float, most: int
) -> Array:
    """Solve `matrix @ x = right` until the residual is `tolerance` times `right`.

    After `most` iterations it gives what it has, so the caller must look at the residual.
    """
    solution, residual, enough = np.zeros(len(right)), right.copy(), tolerance * norm(right)
    shadow = None
    for _ in range(most):
        if shadow is None:
            shadow, direction, alignment = residual.copy(), residual.copy(), norm(residual) ** 2
        step = near_inverse(direction)
        image = matrix @ step
        if not np.isfinite(length := alignment / _inner(shadow, image)):
            break
        solution += length * step
        residual -= length * image
        if not norm(residual) > enough:
            break
        step = near_inverse(residual)
        smoothed = matrix @ step
        weight = _inner(smoothed, residual) / _inner(smoothed, smoothed)
        solution += weight * step
        residual -= weight * smoothed
        if not (left := norm(residual)) > enough:
            break
        earlier, alignment = alignment, _inner(shadow, residual)
        if not weight or abs(alignment) < 1e-14 * left * norm(shadow):  # It starts afresh.
            shadow = None
            continue
        direction -= weight * image
        direction *= alignment / earlier * length / weight
        direction += residual
    return solution
