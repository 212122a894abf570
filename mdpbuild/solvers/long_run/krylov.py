"""Iterative solution of a chain's equations, where their full factors would be too large."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.matrices.arrays import Array, inverse
from mdpbuild.solvers.long_run.ordering import in_order


class IncompleteFactors:
    """An incomplete LU factorisation of `matrix`, with its states in `order`."""

    def __init__(self, matrix: Any, order: Array, drop: float, fill: float) -> None:
        self._order = order.astype(np.intp)
        self._rank = inverse(order).astype(np.intp)
        # SuperLU takes columns, so it is given the transpose, which needs no copy.
        self._factors = sparse.linalg.spilu(
            in_order(matrix, order).T,
            drop,
            fill,
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"Equil": False},
        )

    def solve(self, right: Array, transposed: bool) -> Array:
        solution = self._factors.solve(right.take(self._order), "N" if transposed else "T")
        return solution.take(self._rank)


def krylov_solution(
    matrix: Any,
    factors: IncompleteFactors | None,
    right: Array,
    transposed: bool,
    tolerance: float,
    *,
    most: int,
    is_thorough: bool,
) -> Array | None:
    """An approximate solution by at `most` so many iterations, or None if they do not converge.

    If it `is_thorough`, LGMRES is tried when BiCGSTAB has failed.
    """
    system = matrix.T if transposed else matrix

    def precondition(vector: Array) -> Array:
        return factors.solve(vector, transposed) if factors else vector

    def is_solved(solution: Array) -> bool:
        # The caller refines, so less than was asked for will do, as long as it gains a digit.
        share = min(max(10 * tolerance, 1e-6), 0.1)
        return _norm(right - system @ solution) < share * _norm(right)

    solution = bicgstab(system, right, precondition, tolerance, most)
    if is_solved(solution):
        return solution
    if not is_thorough:
        return None
    operator = sparse.linalg.LinearOperator(system.shape, precondition, dtype=float)
    solution, _ = sparse.linalg.lgmres(system, right, rtol=tolerance, M=operator, maxiter=40)
    return solution if is_solved(solution) else None


def bicgstab(
    matrix: Any, right: Array, precondition: Callable[[Array], Array], tolerance: float, most: int
) -> Array:
    """Solve `matrix @ x = right` until the residual is `tolerance` times `right`.

    After `most` iterations it gives what it has, so the caller must look at the residual.

    This is the stabilised biconjugate gradient method (van der Vorst, 1992). scipy's is not used,
    for two reasons. It does not start afresh when the recurrence breaks down, as it can on the
    sparse right side of an anchor's visits. On the benchmark of three classes it then diverges, and
    a slower method must take over. And it takes its inner products from BLAS, whose threads make it
    several times slower whenever another process is using a core.
    """
    solution = np.zeros(len(right))
    residual = right.copy()
    enough = tolerance * _norm(right)
    shadow = None
    for _ in range(most):
        if shadow is None:
            shadow = residual.copy()
            direction = residual.copy()
            rho = _norm(residual) ** 2
        # A step of the biconjugate gradient method.
        step = precondition(direction)
        image = matrix @ step
        alpha = rho / _inner(shadow, image)
        if not np.isfinite(alpha):
            break
        solution += alpha * step
        residual -= alpha * image
        if not _norm(residual) > enough:  # Written so that NaN stops it too.
            break
        # The stabilising step, whose length minimises the residual.
        step = precondition(residual)
        smoothed = matrix @ step
        omega = _inner(smoothed, residual) / _inner(smoothed, smoothed)
        solution += omega * step
        residual -= omega * smoothed
        remaining = _norm(residual)
        if not remaining > enough:
            break
        last_rho = rho
        rho = _inner(shadow, residual)
        if not omega or abs(rho) < 1e-14 * remaining * _norm(shadow):
            shadow = None  # The recurrence has broken down, so it starts afresh from here.
            continue
        direction -= omega * image
        direction *= rho / last_rho * alpha / omega
        direction += residual
    return solution


def _norm(vector: Array) -> float:
    return math.sqrt(_inner(vector, vector))


def _inner(one: Array, other: Array) -> Any:
    return np.einsum("i,i", one, other)  # Unlike `@`, this does not call BLAS.
